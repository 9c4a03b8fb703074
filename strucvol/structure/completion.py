"""What the observed assets say about the missing ones, and the sample correlation that follows from it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from strucvol._typing import Array
from strucvol.kernels.gaps import apply_blocks, invert_blocks, sandwich_blocks
from strucvol.structure.dense import invert, normalise
from strucvol.structure.gaps import Gaps

_PRIOR_DATES = 5.0  # the weight of the mean correlation in each pair's

# Takes a symmetric gradient in a matrix of moments to that in the panel, and to what each date adds through them.
PullBack = Callable[[Array], tuple[Array, Array]]


class Completion:
    """The regression of each date's missing entries on its observed ones, under a constant covariance.

    With the inverse P, the missing block has the conditional covariance ``K = inv(P[m, m])`` and the mean
    ``-K (P z)[m]``. So a date costs a solve of the size of its gap, not of the panel.

    Attributes
    ----------
    blocks : ndarray
        Each pattern's K, flattened.
    panel : ndarray
        z with the conditional means in its gaps.
    log_dets : ndarray
        Of each date's observed covariance.
    """

    def __init__(self, matrix: Array, z: Array, gaps: Gaps) -> None:
        self.gaps, self.patterns = gaps, gaps.patterns
        self.precision, log_det = invert(matrix)
        self.blocks = self.precision.ravel()[gaps.places]
        self.log_dets = log_det + invert_blocks(self.patterns, self.blocks)[self.patterns.of_date]
        z = gaps.filled(z)
        self.panel = z - apply_blocks(self.patterns, self.blocks, z @ self.precision)

    @cached_property
    def solved(self) -> Array:
        """Each date's observed entries times the inverse of their covariance."""
        return self.gaps.filled(self.panel @ self.precision)

    @cached_property
    def _repeats(self) -> Array:
        """The number of dates that each entry of the blocks serves."""
        return np.repeat(np.bincount(self.patterns.of_date), np.diff(self.patterns.offsets))

    def _spread(self, flat: Array) -> Array:
        return np.bincount(self.gaps.places, flat, self.precision.size).reshape(self.precision.shape)

    def unexplained(self) -> Array:
        """Return the sum over dates of the conditional covariances."""
        return self._spread(self._repeats * self.blocks)

    def variances(self) -> Array:
        """Return the conditional variances: dates x assets."""
        table, starts = np.zeros((len(self.patterns.starts) - 1, len(self.precision))), self.patterns.starts
        is_diagonal = self.gaps.places % (len(self.precision) + 1) == 0
        table[np.repeat(np.arange(len(table)), np.diff(starts)), self.patterns.members] = self.blocks[is_diagonal]
        return table[self.patterns.of_date]

    def unexplained_back(self, slope: Array) -> tuple[Array, Array]:
        """Take a gradient in `unexplained` to the blocks, and to what each date adds."""
        picked, sizes = slope.ravel()[self.gaps.places], np.diff(self.patterns.offsets)
        by_pattern = np.bincount(np.repeat(np.arange(len(sizes)), sizes), picked * self.blocks, len(sizes))
        return self._repeats * picked, by_pattern[self.patterns.of_date]

    def backward(self, g_panel: Array, g_blocks: Array) -> tuple[Array, Array]:
        """Take gradients in `panel` and `blocks` back to the covariance and to z."""
        pulls = apply_blocks(self.patterns, self.blocks, g_panel) @ self.precision
        inner = self._spread(sandwich_blocks(self.patterns, self.blocks, g_blocks))
        half = pulls.T @ self.solved + self.precision @ inner @ self.precision
        return (half + half.T) / 2, self.gaps.filled(g_panel - pulls)


def sample_correlation(z: Array, gaps: Gaps | None) -> tuple[Array, PullBack]:
    """Return the uncentred correlation of a panel that has zeros in its gaps.

    Correlations taken pair by pair need not form a positive definite matrix. With gaps they only serve to find each
    date's expected outer product, whose mean always does: this is one step of the EM algorithm from a consistent start.
    """
    if not gaps:
        matrix, unscale = normalise(z.T @ z / len(z))

        def complete(slope: Array) -> tuple[Array, Array]:
            half = z @ (unscale(slope) / len(z))
            return 2 * half, np.einsum("ti,ti->t", half, z)

        return matrix, complete

    pairwise, to_panel = _pairwise(z, gaps)
    # The floor vanishes as the shortest history grows. Until then it keeps the regressions from fitting noise.
    floored, unfloor = _floored(pairwise, len(pairwise) / (len(pairwise) + gaps.per_asset.min()))
    guess, unscale_guess = normalise(floored)
    completion = Completion(guess, z, gaps)
    matrix, unscale = normalise(completion.panel.T @ completion.panel + completion.unexplained())

    def incomplete(slope: Array) -> tuple[Array, Array]:
        slope = unscale(slope)
        half, (g_blocks, dated) = completion.panel @ slope, completion.unexplained_back(slope)
        g_guess, g_z = completion.backward(2 * half, g_blocks)
        more_g_z, more_dated = to_panel(unfloor(unscale_guess(g_guess)))
        return g_z + more_g_z, dated + more_dated + np.einsum("ti,ti->t", half, completion.panel)

    return matrix, incomplete


def _pairwise(z: Array, gaps: Gaps) -> tuple[Array, PullBack]:
    """Return the correlation of each pair over its common dates. One with few or none is near the mean of all."""
    sums, apart = z.T @ z, 1 - np.eye(z.shape[1])
    counts, pooled = gaps.overlaps + _PRIOR_DATES * apart, max(np.vdot(gaps.overlaps, apart), 1.0)
    average = np.vdot(sums, apart) / pooled
    moments = (sums + _PRIOR_DATES * average * apart) / counts
    matrix, unscale = normalise(moments)

    def pull_back(slope: Array) -> tuple[Array, Array]:
        direct = unscale(slope) / counts
        shared = apart * (_PRIOR_DATES * np.vdot(direct, apart) / pooled)
        half, expected = z @ (direct + shared), gaps.observed @ (direct * moments + shared * average)
        return gaps.filled(2 * half), (half * z - expected * gaps.observed).sum(axis=1)

    return matrix, pull_back


def _floored(matrix: Array, floor: float) -> tuple[Array, Callable[[Array], Array]]:
    """Raise the eigenvalues smoothly to above half the floor, and give the map back for gradients."""
    eigenvalues, vectors = np.linalg.eigh(matrix)
    excess = eigenvalues - floor / 2
    roots = np.hypot(excess, floor / 2)
    divided_differences = (1 + (excess + excess[:, None]) / (roots + roots[:, None])) / 2
    raised = (vectors * ((floor + excess + roots) / 2)) @ vectors.T
    return raised, lambda slope: vectors @ (divided_differences * (vectors.T @ slope @ vectors)) @ vectors.T
