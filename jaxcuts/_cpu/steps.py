"""A program as a list of steps, each of which reads and writes slots."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple


class Slot:
    """A value that is yet to be computed.

    Attributes:
        depth: the number of loops that it depends on.
        size: the number of entries that must be stored for it.
        maker: the step that makes it, unless that is a loop or it is an input.
        recipe: the same step, if it is not stored but made wherever it is read.
    """

    def __init__(self, depth: int, aval: Any) -> None:
        self.depth, self.aval, self.size = depth, aval, math.prod(getattr(aval, "shape", ()))
        self.maker: Step | None = None
        self.recipe: Step | None = None


class Block(NamedTuple):
    steps: list["Step"]
    outputs: list[Any]


class Loop(NamedTuple):
    carry: list[Slot]
    test: Block
    body: Block


class Step(NamedTuple):
    """An operation on slots and constants. The operands of a loop are its first carry."""

    equation: Any
    operands: list[Any]
    results: list[Slot]
    loop: Loop | None = None

    def reads(self) -> Iterator[Slot]:
        """The stored slots that it reads, a loop's own included."""
        yield from stored(self.operands)
        for block in self.loop[1:] if self.loop else ():
            yield from stored(block.outputs)
            for step in block.steps:
                yield from step.reads()


def stored(values: list[Any]) -> Iterator[Slot]:
    """The stored slots that these values come from."""
    for value in values:
        if isinstance(value, Slot):
            yield from [value] if value.recipe is None else stored(value.recipe.operands)
