from ._continua._continuum import Continuum
from ._continua._elastic import Plate, Strip
from ._continua._fields import Jet, field_residual
from ._continua._gas import Gas, Pipe
from ._continua._grid import Grid
from ._continua._incompressible import field_form_residual, particle_form_residual
from ._continua._lattice import Lattice
from ._continua._water import ShallowWater
from ._ellipsoids import ellipsoid_potential
from ._figures import LiquidEllipsoid, jacobi_ellipsoid, maclaurin_spheroid
from ._pendulums import ElasticPendulum, HeavyRod, SphericalPendulum, VariablePendulum
from ._revolution import Fate, SurfaceOfRevolution
from ._rotation._free import FreeBody
from ._rotation._heavy import HeavyBody, LagrangeTop
from ._rotation._inertia import (
    distant_mass_potential,
    distant_mass_torque,
    inertia_tensor,
    principal_axes,
)
from ._rotation._quaternions import body_rates, euler_quaternion, rotation_matrix, rotation_state
from ._rotation._rotating import DeformableBody, RotatingBody
from ._surfaces import ImplicitParticle, ParametricParticle
from ._vessel import NarrowVessel

__all__ = [
    "Continuum",
    "DeformableBody",
    "ElasticPendulum",
    "Fate",
    "FreeBody",
    "Gas",
    "Grid",
    "HeavyBody",
    "HeavyRod",
    "ImplicitParticle",
    "Jet",
    "LagrangeTop",
    "Lattice",
    "LiquidEllipsoid",
    "NarrowVessel",
    "ParametricParticle",
    "Pipe",
    "Plate",
    "RotatingBody",
    "ShallowWater",
    "SphericalPendulum",
    "Strip",
    "SurfaceOfRevolution",
    "VariablePendulum",
    "body_rates",
    "distant_mass_potential",
    "distant_mass_torque",
    "ellipsoid_potential",
    "euler_quaternion",
    "field_form_residual",
    "field_residual",
    "inertia_tensor",
    "jacobi_ellipsoid",
    "maclaurin_spheroid",
    "particle_form_residual",
    "principal_axes",
    "rotation_matrix",
    "rotation_state",
]
