"""The public interface is `interface.txt`. A line may gain optional arguments, and never goes.

After adding to the interface, run this file as a script to write the list anew.
"""

import dataclasses
import inspect
import re
import typing
from pathlib import Path

import typer

import diffmech as dm
from diffmech.cli._app import app

LISTED = Path(__file__).with_name("interface.txt")
# What the solvers have for diffrax and for `integrate` to call.
HOOKS = {
    "prepare",
    "advance",
    "state",
    "init",
    "step",
    "func",
    "order",
    "error_order",
    "term_structure",
    "interpolation_cls",
    "unwrap",
    "keeps_constraints",
}


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("diffmech")


def signature(function):
    def plain(x):
        simple = (
            type(x.default) in (bool, int, float, str, tuple, type(None)) or x.default is x.empty
        )
        return x.replace(annotation=x.empty, default=x.default if simple else ...)

    given = inspect.signature(function).parameters.values()
    shown = [plain(x) for x in given if x.name != "self" and not x.name.startswith("_")]
    return str(inspect.Signature(shown)).replace("Ellipsis", "...")


def members(kind):
    fields = [x.name for x in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    own = [name for base in kind.__mro__ if is_ours(base) for name in vars(base)]
    own += getattr(kind, "_name_to_item", ())  # an enumeration's
    hidden = HOOKS if hasattr(kind, "step") else set()
    names = {x for x in fields + own if x == "__call__" or not (x[0] == "_" or x in hidden)}
    return {name: getattr(kind, name, None) for name in sorted(names)}


def classes_in(hint):
    if inspect.isclass(hint) and is_ours(hint):
        yield hint
    for part in typing.get_args(hint):
        yield from classes_in(part)


def exports():
    for module in (dm, *(getattr(dm, name) for name in sorted(dm._PACKAGES))):
        yield from ((f"{module.__name__}.{x}", getattr(module, x)) for x in module.__all__)


def results():
    """The classes that are not exported, but that what is exported returns or holds."""
    waiting = [thing for _, thing in exports()]
    known, found = {id(x) for x in waiting}, []
    while waiting:
        hints = getattr(thing := waiting.pop(), "__annotations__", {})
        if inspect.isclass(thing):
            waiting += [
                getattr(x, "fget", x) for x in members(thing).values() if not inspect.isclass(x)
            ]
        for name in members(thing) if inspect.isclass(thing) else ["return"]:
            for kind in classes_in(hints.get(name) if name != "function" else None):
                if id(kind) not in known:
                    known.add(id(kind))
                    found.append(kind)
                    waiting.append(kind)
    return sorted(found, key=lambda kind: kind.__name__)


def lines():
    seen = set()
    for name, thing in [*exports(), *((f"result {x.__name__}", x) for x in results())]:
        made_by_users = is_ours(thing) and name.startswith("diffmech") and "Error" not in name
        yield name + (signature(thing) if made_by_users and callable(thing) else "")
        if inspect.isclass(thing) and is_ours(thing) and thing not in seen:
            seen.add(thing)
            inherits = issubclass(thing, dm.Lagrangian) and thing is not dm.Lagrangian
            yield from [f"{name} is a Lagrangian"] * inherits
            for key, x in members(thing).items():
                if not (inherits and key in members(dm.Lagrangian)):
                    yield f"{name}.{key}" + (signature(x) if inspect.isroutine(x) else "")
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"diffmech {name} {flag}" for x in command.params for flag in x.opts)


def test_the_interface_is_the_listed_one():
    assert set(lines()) ^ set(LISTED.read_text().splitlines()) == set()


def test_the_reference_has_every_package_and_every_result():
    pages = "".join(x.read_text() for x in Path(__file__).parents[1].glob("docs/reference/*.md"))
    wanted = {f"diffmech.{x}" for x in dm._PACKAGES} | {
        f"{x.__module__}.{x.__name__}" for x in results()
    }
    assert wanted <= set(re.findall(r"(?m)^::: (\S+)", pages))


if __name__ == "__main__":
    LISTED.write_text("".join(f"{line}\n" for line in lines()))
