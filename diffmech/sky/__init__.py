"""The real solar system, in au, days and TDB, with barycentric ICRF axes."""

from lazy_loader import attach_stub as _attach_stub

__getattr__, __dir__, __all__ = _attach_stub(__name__, __file__)
