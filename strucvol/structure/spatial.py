"""The determinant and inverse of ``I - S``, for ``S = sum_k diag(c[k]) @ W_k``."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from strucvol._typing import Array
from strucvol.exceptions import InfeasibleError
from strucvol.structure.weights import Operator


class SpatialForm:
    """The fixed part of ``I - S = diag(d) - U @ R``, where ``R`` stacks the matrices' reducers."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        self.n = operators[0].n
        self.reducer = sparse.vstack([operator.reducer for operator in operators], format="csr")
        counts = np.array([operator.reducer.shape[0] for operator in operators])
        self.row = np.array([operator.row for operator in operators]) + (np.cumsum(counts) - counts)[:, None]
        self.scale = np.array([operator.scale for operator in operators])
        self.own = np.array([operator.own for operator in operators])

    def at(self, table: Array) -> "SpatialMatrix":
        """Factorise ``I - S`` at a table of coefficients."""
        return SpatialMatrix(self, table)


class SpatialMatrix:
    """``I - S`` in factorised form. With K groups in all, the cost is O(n K + K**3) instead of O(n**3).

    Raises
    ------
    InfeasibleError
        If the determinant is not positive, as it is at S = 0.
    """

    def __init__(self, form: SpatialForm, table: Array) -> None:
        self.form = form
        count, n = table.shape
        self.diagonal = 1 + (table * form.own).sum(axis=0)
        self.spreads = table * form.scale
        self.left = sparse.csr_array(
            (self.spreads.T.ravel(), form.row.T.ravel(), np.arange(n + 1) * count), shape=(n, form.reducer.shape[0])
        )
        # Woodbury's identity divides by the diagonal, and gains nothing unless there are fewer groups than assets.
        self.low_rank = form.reducer.shape[0] < n and n > 50 and np.abs(self.diagonal).min() > 1e-3
        if self.low_rank:
            self._scaled_reducer = form.reducer.copy()
            self._scaled_reducer.data /= self.diagonal[form.reducer.indices]
            core = np.eye(form.reducer.shape[0]) - (self._scaled_reducer @ self.left).toarray()
        else:
            core = self.dense()
        self._core = core
        sign, log_det = np.linalg.slogdet(core)
        if self.low_rank:
            sign, log_det = sign * np.sign(self.diagonal).prod(), log_det + np.log(np.abs(self.diagonal)).sum()
        if not sign > 0:
            raise InfeasibleError("I - S must have a positive determinant. Use smaller spatial coefficients.")
        self.log_det = float(log_det)

    def dense(self) -> Array:
        """Form ``I - S``."""
        return np.diag(self.diagonal) - self.left @ self.form.reducer.toarray()

    @cached_property
    def _core_inverse(self) -> Array:
        return np.linalg.inv(self._core)

    @cached_property
    def _reduced_inverse(self) -> Array:
        """``R @ inv(I - S)``."""
        if self.low_rank:
            return self._core_inverse @ self._scaled_reducer
        return self.form.reducer @ self._core_inverse

    def inverse(self) -> Array:
        """Form ``inv(I - S)``."""
        if not self.low_rank:
            return self._core_inverse
        return (np.eye(self.form.n) + self.left @ self._reduced_inverse) / self.diagonal[:, None]

    def responses(self, i: Array, j: Array) -> Array:
        """Return the entries (i, j) of each ``W_k @ inv(I - S)``: one row per k.

        The log-determinant's second derivative in ``c[k, i]`` and ``c[l, j]`` is minus entry (i, j) of k times entry
        (j, i) of l.
        """
        reduced = self._reduced_inverse[self.form.row[:, i], j]
        if self.low_rank:
            inverse = ((i == j) + (self.spreads[:, i] * reduced).sum(axis=0)) / self.diagonal[i]
        else:
            inverse = self._core_inverse[i, j]
        return self.form.scale[:, i] * reduced - self.form.own[:, i] * inverse

    def log_det_gradient(self) -> Array:
        """Return the gradient of the log-determinant in the table of coefficients."""
        assets = np.arange(self.form.n)
        return -self.responses(assets, assets)
