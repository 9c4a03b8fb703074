"""How structural shocks are mixed into returns: the V of ``V D R D V'``."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from strucvol._typing import Array
from strucvol.base.parameters import Block, Values
from strucvol.structure.design import Design


@dataclass(frozen=True)
class Unmixed:
    """Structural shocks, and the way back for gradients.

    Attributes
    ----------
    log_det : float or ndarray
        The log-determinant of the map from residuals to shocks: one number, or one per date.
    backward : callable
        Takes the gradient in the shocks, the gradients to fill in (with the determinant's share), and whether the
        gradient in the residuals is wanted, which it then returns. It may overwrite its first argument.
    """

    shocks: Array
    log_det: float | Array
    backward: Callable[[Array, Values, bool], Array | None]


class Mixing(ABC):
    """A linear map from residuals to structural shocks.

    Attributes
    ----------
    is_local : bool
        Whether the blocks have designs, and an asset's column of their tables moves that asset's shock only.
    scheme : str
        The value of the option ``dependence`` that it stands for.
    """

    blocks: Sequence[Block] = ()
    notes: Sequence[str] = ()
    is_local = False
    scheme = "sar"

    @abstractmethod
    def unmix(self, values: Values, resid: Array, determinant: bool = True) -> Unmixed:
        """Recover the shocks. Without `determinant`, a local mixing leaves it out of the value and the gradient."""

    @abstractmethod
    def matrix(self, values: Values) -> Array | None:
        """Return V, or None for the identity."""

    def start(self, resid: Array) -> Values:
        """Return start values."""
        return {}


class NoMixing(Mixing):
    """The residuals are the shocks. An empty `design` is kept for its record of what was dropped."""

    def __init__(self, design: Design | None = None) -> None:
        self.blocks = [Block.of_design("spatial", design)] if design else []

    def unmix(self, values: Values, resid: Array, determinant: bool = True) -> Unmixed:
        return Unmixed(resid, 0.0, lambda g_shocks, grads, wanted: g_shocks)

    def matrix(self, values: Values) -> Array | None:
        return None


def row_products(design: Design, matrix: Array) -> Array:
    """Return the inner products of a matrix's rows with each weight matrix's: a gradient in S as one in its table."""
    return np.array([np.einsum("ij,ij->i", operator.dense(), matrix) for operator in design.operators])


def nearest_params(design: Design, matrix: Array) -> Array:
    """Return the parameters whose matrix is nearest to this one, by least squares."""
    moments = design.loading.T @ row_products(design, matrix).ravel()
    return np.atleast_1d(sparse.linalg.spsolve(sparse.csc_array(design.inner_products(design)), moments))


def in_params(design: Design, pair: Callable[[int, int], Array]) -> Array:
    """Return a quadratic form in the parameters, given its n x n block for each pair of the table's rows."""
    n, rows = design.n, range(len(design.operators))
    loadings = [design.loading[k * n : (k + 1) * n] for k in rows]
    return np.asarray(sum(loadings[k].T @ sum(pair(k, j) @ loadings[j] for j in rows) for k in rows))
