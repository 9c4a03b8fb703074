"""A recursion's matrices over the sample and beyond it, formed again whenever they are wanted."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from strucvol._typing import Array
from strucvol.base.paths import CovariancePath
from strucvol.engines.matrix.density import cholesky
from strucvol.engines.matrix.recursion import Cursor, Recursion
from strucvol.structure.dense import symmetric


@dataclass(frozen=True, eq=False)
class SamplePath(CovariancePath):
    """The matrices of the sample, which a density must have checked. `finish` makes new ones from a stack of states."""

    recursion: Recursion
    driver: Array
    finish: Callable[[Array], Array] = symmetric

    def _stacks(self, first: int = 0) -> Iterator[tuple[slice, Array]]:
        for start, states in self.recursion.chunks(self.driver):
            if (stop := start + len(states)) > first:
                yield slice(start, stop), self.finish(states[max(first - start, 0) :])

    def matrices(self, start: int = 0) -> Iterator[Array]:
        return (matrix for _, stack in self._stacks(start) for matrix in stack)

    def variances(self) -> Array:
        return np.vstack([np.einsum("tii->ti", stack).copy() for _, stack in self._stacks()])

    def bilinear(self, left: Array, right: Array) -> Array:
        left, right = np.broadcast_to(left, self.driver.shape), np.broadcast_to(right, self.driver.shape)
        return np.concatenate([(left[t, None] @ stack @ right[t, :, None]).ravel() for t, stack in self._stacks()])


class ForecastPath(CovariancePath):
    """Expected matrices, all checked at once.

    Parameters
    ----------
    cursor : Cursor
        One path whose sources are all matrices. It is not moved.
    expect : callable
        Takes a date's X to the expected outer products of its shock and of that shock's negative part.
    """

    def __init__(
        self,
        cursor: Cursor,
        steps: int,
        expect: Callable[[Array], tuple[Array, Array]],
        finish: Callable[[Array], Array] = symmetric,
        what: str = "covariance",
    ) -> None:
        self.cursor, self.steps, self.expect, self.finish = cursor, steps, expect, finish
        for step, state in enumerate(self._states(), start=1):
            cholesky(state, what, f"{step} steps ahead")

    def _states(self) -> Iterator[Array]:
        cursor = self.cursor.copy()
        for _ in range(self.steps):
            state = cursor.next()[0]
            yield state
            cursor.push(None, *self.expect(state))

    def matrices(self, start: int = 0) -> Iterator[Array]:
        return (self.finish(state[None])[0] for step, state in enumerate(self._states()) if step >= start)
