"""For the reference: the signatures of equinox's modules, which their source does not show."""

import inspect
import pkgutil
from typing import Any

import equinox as eqx
import griffe


class Signatures(griffe.Extension):
    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        if "__init__" in cls.members or cls.is_private or not (cls.parent and cls.parent.is_module):
            return
        if not issubclass(kind := pkgutil.resolve_name(cls.path), eqx.Module):
            return
        parameters = [
            griffe.Parameter(
                x.name,
                kind=griffe.ParameterKind[x.kind.name.lower()],
                default=None if x.default is x.empty else repr(x.default)[:20],
            )
            for x in inspect.signature(kind.__init__).parameters.values()
            if not x.name.startswith("_")
        ]
        cls.set_member(
            "__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        )
