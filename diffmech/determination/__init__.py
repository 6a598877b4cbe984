"""From observations to an orbit, and from an orbit to predictions."""

from lazy_loader import attach_stub as _attach_stub

from .._garbage import loading_modules as _loading_modules

_load, __dir__, __all__ = _attach_stub(__name__, __file__)
__getattr__ = _loading_modules()(_load)  # the first use imports JAX, and a fit is often brief
