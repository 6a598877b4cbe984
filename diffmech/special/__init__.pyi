from ._carlson import elliprc, elliprd, elliprf, elliprg, elliprj
from ._elliptic import ellipe, ellipeinc, ellipk, ellipkinc, ellippi, ellippiinc
from ._jacobi import ellipj
from ._laplace import laplace_coefficient
from ._stumpff import stumpff
from ._theta import nome, theta

__all__ = [
    "ellipe",
    "ellipeinc",
    "ellipj",
    "ellipk",
    "ellipkinc",
    "ellippi",
    "ellippiinc",
    "elliprc",
    "elliprd",
    "elliprf",
    "elliprg",
    "elliprj",
    "laplace_coefficient",
    "nome",
    "stumpff",
    "theta",
]
