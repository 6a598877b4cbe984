"""Fluids and solids (Mécanique analytique, XI and XII; Choquet's second thesis)."""
