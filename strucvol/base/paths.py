"""Sequences of covariance matrices that are formed one at a time, and only on request."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice, repeat

import numpy as np

from strucvol._typing import Array


class CovariancePath(ABC):
    """One covariance matrix per date. Subclasses override the other methods where their structure gives a shortcut."""

    @abstractmethod
    def matrices(self, start: int = 0) -> Iterator[Array]:
        """Yield the matrices from a position on. Callers must not write to them."""

    def matrix(self, position: int) -> Array:
        """Return one matrix."""
        return next(self.matrices(position))

    def variances(self) -> Array:
        """Return the diagonals: dates x assets."""
        return np.array([matrix.diagonal().copy() for matrix in self.matrices()])

    def bilinear(self, left: Array, right: Array) -> Array:
        """Return ``left' H right`` for each date. Each side is one vector, or one row per date."""
        sides = (repeat(side) if side.ndim == 1 else side for side in (left, right))
        return np.array([a @ matrix @ b for matrix, a, b in zip(self.matrices(), *sides, strict=False)])

    def times(self, vector: Array) -> Array:
        """Return ``H @ vector`` for each date. It is one vector, or one row per date."""
        vectors = repeat(vector) if vector.ndim == 1 else vector
        return np.array([matrix @ row for matrix, row in zip(self.matrices(), vectors, strict=False)])

    def mixed_variances(self, mixing: Array) -> Array:
        """Return the diagonals of ``mixing @ H @ mixing'``."""
        return np.array([np.einsum("ij,ij->i", mixing @ matrix, mixing) for matrix in self.matrices()])

    def mixed_matrices(self, mixing: Array, start: int) -> Iterator[Array]:
        """Yield ``mixing @ H @ mixing'``."""
        for matrix in self.matrices(start):
            mixed = mixing @ matrix @ mixing.T
            yield (mixed + mixed.T) / 2


@dataclass(frozen=True)
class DiagonalPath(CovariancePath):
    """Uncorrelated series."""

    diagonals: Array

    def matrices(self, start: int = 0) -> Iterator[Array]:
        return (np.diag(row) for row in self.diagonals[start:])

    def variances(self) -> Array:
        return self.diagonals

    def bilinear(self, left: Array, right: Array) -> Array:
        return (self.diagonals * (left * right)).sum(axis=1)

    def times(self, vector: Array) -> Array:
        return self.diagonals * vector

    def mixed_variances(self, mixing: Array) -> Array:
        return self.diagonals @ (mixing**2).T

    def mixed_matrices(self, mixing: Array, start: int) -> Iterator[Array]:
        for row in self.diagonals[start:]:
            root = mixing * np.sqrt(row)
            yield root @ root.T


@dataclass(frozen=True)
class ScaledPath(CovariancePath):
    """``D R D``: a path of correlations, and standard deviations for each date."""

    correlations: CovariancePath
    deviations: Array

    def matrices(self, start: int = 0) -> Iterator[Array]:
        pairs = zip(self.correlations.matrices(start), self.deviations[start:], strict=True)
        return (matrix * np.outer(row, row) for matrix, row in pairs)

    def variances(self) -> Array:
        return self.deviations**2

    def bilinear(self, left: Array, right: Array) -> Array:
        return self.correlations.bilinear(left * self.deviations, right * self.deviations)

    def times(self, vector: Array) -> Array:
        return self.deviations * self.correlations.times(vector * self.deviations)


@dataclass(frozen=True)
class MixedPath(CovariancePath):
    """``V H V'`` with a constant ``V``."""

    inner: CovariancePath
    mixing: Array

    def matrices(self, start: int = 0) -> Iterator[Array]:
        return self.inner.mixed_matrices(self.mixing, start)

    def variances(self) -> Array:
        return self.inner.mixed_variances(self.mixing)

    def bilinear(self, left: Array, right: Array) -> Array:
        return self.inner.bilinear(left @ self.mixing, right @ self.mixing)

    def times(self, vector: Array) -> Array:
        return self.inner.times(vector @ self.mixing) @ self.mixing.T

    def mixed_variances(self, mixing: Array) -> Array:
        return self.inner.mixed_variances(mixing @ self.mixing)


@dataclass(frozen=True)
class PiecewiseMixedPath(CovariancePath):
    """``V H V'``, where ``V`` is ``diag(scale) @ mixing(position)`` and changes only at `starts`."""

    inner: CovariancePath
    mixing: Callable[[int], Array]
    scale: Array
    starts: Array
    length: int

    def _runs(self, start: int = 0) -> Iterator[tuple[slice, Array]]:
        for first, stop in zip(self.starts, [*self.starts[1:], self.length], strict=True):
            if stop > start:
                yield slice(max(first, start), stop), self.scale[:, None] * self.mixing(first)

    def matrices(self, start: int = 0) -> Iterator[Array]:
        inner = self.inner.matrices(start)
        for run, mixing in self._runs(start):
            for matrix in islice(inner, run.stop - run.start):
                mixed = mixing @ matrix @ mixing.T
                yield (mixed + mixed.T) / 2

    def variances(self) -> Array:
        if not isinstance(self.inner, DiagonalPath):
            return super().variances()
        return np.vstack([self.inner.diagonals[run] @ (mixing**2).T for run, mixing in self._runs()])

    def bilinear(self, left: Array, right: Array) -> Array:
        sides = np.array([np.broadcast_to(side, (self.length, len(self.scale))) for side in (left, right)], float)
        for run, mixing in self._runs():
            sides[:, run] = sides[:, run] @ mixing
        return self.inner.bilinear(*sides)
