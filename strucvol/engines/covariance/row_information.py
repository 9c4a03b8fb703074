"""The information of a BEKK(1, 1) in all its parameters from one pass, for the optimiser's metric.

A coefficient of asset i moves one row and column of the next covariance. With a diagonal B the change stays there,
and fades entry by entry, so one n x n recursion for each weight matrix carries the slopes of all n coefficients. With
spillovers in B the little that leaks into other rows is left out, which affects the way to the maximum only.
"""

from collections.abc import Sequence

import numpy as np

from strucvol._typing import Array
from strucvol.base.parameters import Values
from strucvol.engines.covariance.parts import QuadraticPart
from strucvol.engines.matrix.density import cholesky
from strucvol.engines.matrix.information import gram
from strucvol.engines.matrix.recursion import Recursion
from strucvol.kernels.compiler import kernel
from strucvol.kernels.matrix import SHOCK, STATE

_ROWS, _ROWS_PER_VALUE, _FEWEST_DATES = 2_500, 50, 100  # dates x assets that the estimate rests on


@kernel
def _accumulate(pushes: Array, decay: Array, total: Array) -> None:
    """Replace each date's push by the faded sum of the earlier ones, which `total` carries on."""
    for t in range(len(pushes)):
        for j in range(len(total)):
            push = pushes[t, j]
            pushes[t, j] = total[j]
            total[j] = decay[j] * total[j] + push


def row_information(
    parts: Sequence[QuadraticPart],
    values: Values,
    recursion: Recursion,
    resid: Array,
    directions: tuple[Array, Array],
    target_levels: Array | None,
    nu: float,
) -> Array:
    """Return the information in the intercept's values and then the parts'.

    Each value of the intercept changes it by ``left right' + right left'``, for one row of each of the `directions`.
    """
    (nobs, n), (left, right), rng = resid.shape, directions, np.random.default_rng(0)
    factors = [part.design.dense(values[part.name]) for part in parts]
    weights = [np.vstack([operator.dense() for operator in part.design.operators]) for part in parts]
    own = sum((np.diag(a) for part, a in zip(parts, factors, strict=True) if part.source == STATE), np.zeros(n))
    decay, rows = np.minimum(np.outer(own, own), 1 - 1e-9), sum(map(len, weights))
    decays, carried = np.tile(decay.ravel(), rows // n), np.zeros(rows * n)
    used = np.zeros(nobs, bool)
    used[:: -max(nobs // max(max(_ROWS, _ROWS_PER_VALUE * (len(left) + rows)) // n, _FEWEST_DATES), 1)] = True
    total = np.zeros((len(left) + rows,) * 2)
    for start, covs in recursion.chunks(resid):
        dates, pushes = np.arange(start, start + len(covs)), np.empty((len(covs), rows, n))
        ends = np.cumsum([len(stack) for stack in weights])
        for part, a, stack, push in zip(parts, factors, weights, np.split(pushes, ends, axis=1), strict=False):
            if part.source == STATE:
                np.matmul(stack, covs @ a.T, out=push)
            else:
                shocks = resid[dates] if part.source == SHOCK else np.minimum(resid[dates], 0)
                np.multiply((shocks @ stack.T)[:, :, None], (shocks @ a.T)[:, None], out=push)
            if target_levels is not None:
                push -= stack @ target_levels[part.source] @ a.T
        _accumulate(pushes.reshape(len(covs), -1), decays, carried)
        if not (chosen := used[dates]).any():
            continue
        whiteners = np.linalg.inv(cholesky(covs[chosen], "covariance", "on a date of the sample"))
        signs = rng.choice([-1.0, 1.0], (len(whiteners), n, 1))
        probes, slopes = whiteners.swapaxes(1, 2) @ signs, pushes[chosen]
        moved = slopes.swapaxes(1, 2) * np.tile(probes, (rows // n, 1)).swapaxes(1, 2)
        moved[:, np.arange(rows) % n, np.arange(rows)] += (slopes @ probes)[..., 0]
        faded = (1 - decay ** (dates[chosen, None, None] + 1)) / (1 - decay)
        constant = left.T * (faded @ (right.T * probes)) + right.T * (faded @ (left.T * probes))
        total += gram(whiteners @ np.concatenate([constant, moved], axis=2) / np.sqrt(2), signs, nu)
    return total * nobs / used.sum()
