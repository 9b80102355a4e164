"""Lays programs out as the instructions and registers that _bytecode.pxd runs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hil.emulator.models.chunks import Array

if TYPE_CHECKING:
    from offline_design.expressions.programs import Program


class Assembler:
    """Each register has a value for each of the places `z`, and is known by the index of its first."""

    def __init__(self, z: Array) -> None:
        self._z = z
        self._registers: list[Array] = []
        self.instructions: list[tuple[int, int, int, int]] = []

    @property
    def registers(self) -> Array:
        return np.array(self._registers).ravel()

    @property
    def code(self) -> Array:
        """The instructions' bytes, as the numbers that a compiled model knows how to keep."""
        return np.array(self.instructions, np.int32).ravel().view(float)

    def register(self, values: ArrayLike) -> int:
        self._registers.append(np.broadcast_to(np.asarray(values, float), self._z.shape))
        return (len(self._registers) - 1) * len(self._z)

    def step(self, operation: str, *operands: int) -> int:
        # The emulator's own process unpickles the schemes, and starts sooner without this.
        from offline_design.expressions.programs import SLOPES

        result = self.register(0)
        self.instructions.append((list(SLOPES).index(operation), operands[0], operands[-1], result))
        return result

    def program(self, program: "Program[Any]", inputs: Sequence[int]) -> int:
        """Add `program`, with its inputs in these registers, and return that of its result."""
        places: list[int] = []
        for part in program.parts:
            if isinstance(part, tuple):
                places.append(self.step(part.operation, *(places[k] for k in part.operands)))
            elif isinstance(part, int):
                places.append(inputs[part])
            else:
                places.append(self.register(part(self._z) if callable(part) else part))
        return places[-1]
