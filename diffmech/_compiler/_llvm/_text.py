"""Writing `Code` in LLVM's assembly language, without the nodes that no effect needs."""

from .._scalars._node import Node
from ._code import Code, Region
from ._instructions import Instructions, type_of

_SELDOM = '!0 = !{!"branch_weights", i32 1, i32 4096}'


def as_text(code: Code, splats: bool) -> tuple[str, str]:
    """The body of a function, after its first label, `start`; and the declarations that it needs.

    `splats` is whether LLVM has a short form for a constant vector.
    """
    writer = _Writer(_needed(code), Instructions(splats))
    writer.write(code.top)
    return "\n".join(writer.lines), "\n".join([*writer.instructions.declarations.values(), _SELDOM])


def _needed(code: Code) -> set[Node | Region]:
    needed: set[Node | Region] = set()
    waiting: list[Node | Region] = list(code.effects)
    while waiting:
        if (item := waiting.pop()) in needed:
            continue
        needed.add(item)
        if isinstance(item, Region):
            waiting += [x for x in (item.condition, item.parent) if x is not None]
        else:
            waiting += item.args
            waiting.append(item.detail if item.op == "result" else item.region)
    return needed


class _Writer:
    def __init__(self, needed: set[Node | Region], instructions: Instructions) -> None:
        self.needed, self.instructions = needed, instructions
        self.lines: list[str] = []
        self.label, self._labels = "start", 0

    def write(self, region: Region) -> None:
        for item in region.items:
            if item not in self.needed:
                continue
            if isinstance(item, Region):
                (self._loop if item.repeats else self._branch)(item)
            elif item.op == "unless_huge":
                self._unless_huge(item)
            else:
                self.lines.append(self.instructions.line(item))

    def _loop(self, region: Region) -> None:
        assert region.condition is not None
        before, (head, after) = self.label, self._new_labels()
        self.lines.append(f"br label %{head}")
        self._begin(head)
        place = len(self.lines)
        self.write(region)
        last = self.label
        self.lines[place:place] = self._joins(region.carried, before, last)
        going = self.instructions.name(region.condition, 1)
        self.lines.append(f"br i1 {going}, label %{head}, label %{after}")
        self._begin(after)
        self.lines += self._joins(region.results, last)

    def _branch(self, region: Region) -> None:
        assert region.condition is not None
        before, after = self._fork(self.instructions.name(region.condition, 1), region.seldom)
        self.write(region)
        last = self._rejoin(after)
        self.lines += self._joins(region.results, last, before)

    def _unless_huge(self, node: Node) -> None:
        """An angle that is too large for a short reduction is left to the C library."""
        test, call = self.instructions.unless_huge(node)
        self.lines.append(test)
        before, after = self._fork(f"%v{node.number}.any", seldom=True)
        self.lines.append(call)
        last, kind = self._rejoin(after), type_of(node.dtype, node.width)
        given = self.instructions.name(node.args[1], node.width)
        self.lines.append(
            f"%v{node.number} = phi {kind} [%v{node.number}.new, %{last}], [{given}, %{before}]"
        )

    def _fork(self, condition: str, seldom: bool) -> tuple[str, str]:
        before, (inside, after) = self.label, self._new_labels()
        weights = ", !prof !0" if seldom else ""
        self.lines.append(f"br i1 {condition}, label %{inside}, label %{after}{weights}")
        self._begin(inside)
        return before, after

    def _rejoin(self, after: str) -> str:
        last = self.label
        self.lines.append(f"br label %{after}")
        self._begin(after)
        return last

    def _joins(self, nodes: list[Node], *labels: str) -> list[str]:
        def join(node: Node) -> str:
            sources = zip(node.args, labels, strict=True)
            listed = ", ".join(
                f"[{self.instructions.name(x, node.width)}, %{y}]" for x, y in sources
            )
            return f"%v{node.number} = phi {type_of(node.dtype, node.width)} {listed}"

        return [join(node) for node in nodes if node in self.needed]

    def _new_labels(self) -> tuple[str, str]:
        self._labels += 1
        return f"in{self._labels}", f"after{self._labels}"

    def _begin(self, label: str) -> None:
        self.label = label
        self.lines.append(f"{label}:")
