"""Coefficients that move over time, driven by their scaled score."""

import numpy as np
from scipy import sparse

from strucvol._typing import Array
from strucvol.base.estimation import Climber, estimate
from strucvol.base.likelihood import Likelihood
from strucvol.base.parameters import Block, Layout, Values
from strucvol.engines.cholesky.structures import Linear, Structure
from strucvol.engines.cholesky.triangle import Triangle
from strucvol.engines.variance.dynamics import MAX_PERSISTENCE
from strucvol.engines.variance.mixing import Unmixed
from strucvol.exceptions import InfeasibleError
from strucvol.kernels import buffers
from strucvol.kernels.moving_regression import Law, Map, backpropagate_coefficients, filter_coefficients
from strucvol.structure.design import Coefficient

_NAMES = ("moving[score]", "moving[persistence]")
_TESTED_PERSISTENCE = 0.95
MOVING = Block(
    "moving",
    [Coefficient(name, name) for name in _NAMES],
    typical=np.array([0.01, 0.05]),
    lower=0.0,
    upper=np.array([1.0, MAX_PERSISTENCE]),
    neutral=np.array([0.0, _TESTED_PERSISTENCE]),
)
MOVING_NOTE = (
    "Forecasts beyond one step leave out the uncertainty of the moving {}, which simulate includes. Test "
    "moving[score] = 0 with lm_test(moving=True) from the constant model, not by its z."
)
_REACTIONS, _PERSISTENCES = (0.003, 0.015, 0.06), (0.5, 0.95, 0.995)  # where a fit may start
_IDENTITY = Map(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))


def with_best_motion(moving: Likelihood, constant: Likelihood, known: Array, climber: Climber | None = None) -> Array:
    """Return a start for a moving model: the best constant one, and the best motion on a grid."""
    own = moving.layout.param_slices[MOVING.name]
    settled = estimate(constant, None, np.delete(known, own), 200, climber)[0]
    grid = (np.insert(settled, own.start, [a, b]) for a in _REACTIONS for b in _PERSISTENCES)

    def height(params: Array) -> float:
        try:
            return float(moving.loglikeobs(params).sum())
        except InfeasibleError:
            return -np.inf

    return max((np.where(np.isnan(known), point, known) for point in grid), key=height)


def idle_persistence(layout: Layout, params: Array) -> Array:
    """Mark the persistence if the reaction is zero, since it then has no effect."""
    idle = np.zeros(len(params), bool)
    if own := layout.param_slices.get(MOVING.name):
        idle[own.start + 1] = params[own.start] == 0
    return idle


def _map(matrix: sparse.csr_array) -> Map:
    return Map(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data.astype(float))


class MovingTriangle(Triangle):
    """Regression coefficients that revert to those of the structure.

    A linear structure holds on every date, so that its parameters move. Under any other, each coefficient moves alone.
    """

    def __init__(self, structure: Structure, order: Array, levels: Array) -> None:
        super().__init__(structure, order, "ar")
        self.blocks, self.levels = [structure.block, MOVING], levels
        self.size, self._maps = len(structure.rows), (_IDENTITY, _IDENTITY)
        if isinstance(structure, Linear) and not structure.is_free:
            basis = structure.loading
            inverse = sparse.csr_array(np.linalg.inv((basis.T @ basis).toarray()))
            self.size, self._maps = basis.shape[1], (_map(basis), _map(basis @ inverse))
        # Unsigned positions spare the kernels a test for negative ones.
        self._ends = np.searchsorted(structure.rows, np.arange(len(order) + 1)).astype(np.uint64)
        self._columns = structure.columns.astype(np.uint64)

    def law(self, values: Values) -> Law:
        """Return what the kernels need."""
        base, (reaction, persistence) = self.structure.entries(values["spatial"])[0], values[MOVING.name].tolist()
        return Law(self._ends, self._columns, base, *self._maps, self.levels, reaction, persistence)

    def advance(self, law: Law, resid: Array, state: Array) -> Array:
        """Return the innovations of some dates, and move the state along."""
        shocks, no_rows = buffers.empty(*resid.shape), np.empty((0, resid.shape[1]))
        filter_coefficients(law, resid, state, shocks, no_rows, no_rows)
        if not np.isfinite(state).all():
            raise InfeasibleError("The moving coefficients overflow at these parameters.")
        return shocks

    def unmix(self, values: Values, resid: Array, determinant: bool = True) -> Unmixed:
        law, structure = self.law(values), self.structure
        shocks = self.advance(law, resid, np.zeros(self.size))

        def backward(g_shocks: Array, grads: Values, wanted: bool) -> Array | None:
            g_resid = np.zeros((len(resid) * wanted, resid.shape[1]))
            grads[MOVING.name] = backpropagate_coefficients(law, self.size, resid, shocks, g_shocks, g_resid)
            products = (g_shocks.T @ resid)[structure.rows, structure.columns]
            grads["spatial"] = -(structure.entries(values["spatial"])[1].T @ products)
            if not wanted:
                return None
            filter_coefficients(law, resid, np.zeros(self.size), np.empty_like(shocks), g_shocks, g_resid)
            return g_resid

        return Unmixed(shocks, 0.0, backward)
