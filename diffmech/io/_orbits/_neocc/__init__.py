"""OrbFit's orbital element files (OEF), in which ESA's NEOCC, NEODyS and AstDyS publish orbits."""
