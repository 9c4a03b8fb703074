"""How structural shocks are mixed into returns: the V of ``V D R D V'``."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from strucvol._typing import Array
from strucvol.base.likelihood import Setup
from strucvol.base.optimize import Region, maximize
from strucvol.base.parameters import Block, Layout, Values
from strucvol.base.quadratic import positive_definite, scatter_blocks
from strucvol.exceptions import InfeasibleError
from strucvol.kernels import panels
from strucvol.kernels.weights import spread_rows, spread_rows_back
from strucvol.structure.design import Design
from strucvol.structure.spatial import SpatialForm
from strucvol.structure.weights import pack

_START_ITERATIONS = 12
_LARGEST_CLUSTER = 4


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
    """

    blocks: Sequence[Block] = ()
    notes: Sequence[str] = ()
    is_local = False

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


class SpatialAutoregression(Mixing):
    """``u = S u + eta``."""

    is_local = True

    def __init__(self, setup: Setup, design: Design) -> None:
        self.setup, self.design = setup, design
        self.blocks = [Block.of_design("spatial", design, typical=0.5)]
        self.form = SpatialForm(design.operators)
        self._weights = pack(design.operators, design.n)
        self._lagged: tuple[Array, Array] | None = None

    def neighbour_averages(self, resid: Array) -> Array:
        """Return every ``W u``. They are kept, since the residuals change only under a joint mean."""
        known = self._lagged
        if known is None or known[0] is not resid:
            known = (resid, np.empty((len(self.design.operators), *resid.shape)))
            spread_rows(self._weights, resid, known[1])
            self._lagged = known
        return known[1]

    def unmix(self, values: Values, resid: Array, determinant: bool = True) -> Unmixed:
        table, averages, shocks = values["spatial"], self.neighbour_averages(resid), np.empty_like(resid)
        matrix = self.form.at(table) if determinant else None
        panels.subtract_combination(resid, table, averages, shocks)

        def backward(g_shocks: Array, grads: Values, wanted: bool) -> Array | None:
            grads["spatial"] = -panels.column_products(averages, g_shocks)
            if matrix:
                grads["spatial"] += len(resid) * matrix.log_det_gradient()
            if not wanted:
                return None
            g_resid = g_shocks.copy()
            spread_rows_back(self._weights, -table, g_shocks, g_resid)
            return g_resid

        return Unmixed(shocks, matrix.log_det if matrix else 0.0, backward)

    def matrix(self, values: Values) -> Array | None:
        return self.form.at(values["spatial"]).inverse()

    def clusters(self) -> Array:
        """Label the small groups, within which the determinant couples the assets' coefficients strongly."""
        n = self.design.n
        links = sparse.csr_array((n, n))
        for operator in self.design.operators:
            small = np.diff(operator.reducer.indptr) <= _LARGEST_CLUSTER
            members = np.flatnonzero(small[operator.row] & operator.has_neighbours)
            picks = sparse.csr_array((np.ones(len(members)), (members, operator.row[members])), shape=(n, len(small)))
            links += picks @ abs(operator.reducer)
        labels = sparse.csgraph.connected_components(links, directed=False)[1]
        return np.where(np.bincount(labels)[labels] <= _LARGEST_CLUSTER, labels, n + np.arange(n))

    def start(self, resid: Array) -> Values:
        """Fit the model with constant variances, which needs only a few cross-products per asset."""
        averages, nobs = self.neighbour_averages(resid), len(resid)
        squares, cross = np.einsum("ti,ti->i", resid, resid), panels.column_products(averages, resid)
        grams = np.array([panels.column_products(averages, panel) for panel in averages])
        loading, layout = self.design.loading, Layout(self.blocks)

        def residual_squares(table: Array) -> tuple[Array, Array]:
            slope = cross - np.einsum("kli,li->ki", grams, table)
            left = squares - (table * (cross + slope)).sum(axis=0)
            if not (left > 1e-10 * squares).all():
                raise InfeasibleError("An asset is a combination of its neighbours.")
            return left, slope

        def objective(params: Array) -> tuple[float, Array]:
            table = self.design.table(params)
            matrix, (left, slope) = self.form.at(table), residual_squares(table)
            gradient = nobs * (matrix.log_det_gradient() + slope / left)
            return nobs * (matrix.log_det - 0.5 * np.log(left).sum()), loading.T @ gradient.ravel()

        def metric(params: Array) -> sparse.csr_array:
            blocks = nobs * (grams / residual_squares(self.design.table(params))[0]).transpose(2, 0, 1)
            places = np.arange(loading.shape[0]).reshape(-1, self.design.n).T
            return loading.T @ scatter_blocks(positive_definite(blocks), places, loading.shape[0]) @ loading

        region = Region(*layout.constraints, layout.typical)
        return {"spatial": self.design.table(maximize(objective, metric, np.zeros(layout.size), region, _START_ITERATIONS).x)}
