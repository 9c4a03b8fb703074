"""The vector recursion for variances, and its adjoint.

``h[t] = intercept[t] + sum_k coefs[k] * (W_k @ past)``, where ``past`` is the squared driver, its negative part or
``h``, some lags back. A *history* holds those three for the latest lags, newest first: shape (3, lags, n).
"""

from typing import NamedTuple

import numpy as np

from strucvol._typing import Array
from strucvol.kernels.compiler import kernel
from strucvol.kernels.weights import PackedWeights, spread, spread_back

SQUARES, NEGATIVES, VARIANCES = 0, 1, 2


class Terms(NamedTuple):
    """What each row of the coefficients multiplies."""

    source: Array  # SQUARES, NEGATIVES or VARIANCES
    lag: Array  # counted from 0
    is_own: Array  # the identity, for which the weights are skipped


@kernel
def filter_variances(
    terms: Terms,
    weights: PackedWeights,
    coefs: Array,
    intercept: Array,
    driver: Array,
    history: Array,
    first_is_given: bool,
    first_date: int,
    out: Array,
) -> None:
    """Fill `out` with one variance per row of `driver` and the next one, and move `history` along.

    With no rows of `driver` this is a single step, which is how forecasts and simulations use it. The last row of
    `intercept` holds for all later dates. If `first_is_given`, the first variance is the history's newest.
    """
    source, lag, is_own = terms
    nobs, n = driver.shape
    sums, lagged = np.empty(n), np.empty(n)
    for t in range(nobs + 1):
        row = min(t, intercept.shape[0] - 1)
        for i in range(n):
            out[t, i] = intercept[row, i]
        for k in range(len(source)):
            kind, back = source[k], lag[k]
            if is_own[k]:
                for i in range(n):
                    out[t, i] += coefs[k, i] * history[kind, back, i]
            else:
                spread(weights, k, first_date + t, history[kind, back], sums, lagged)
                for i in range(n):
                    out[t, i] += coefs[k, i] * lagged[i]
        if t == 0 and first_is_given:
            for i in range(n):
                out[0, i] = history[VARIANCES, 0, i]
        if t == nobs:
            break
        for back in range(history.shape[1] - 1, 0, -1):
            for kind in range(3):
                for i in range(n):
                    history[kind, back, i] = history[kind, back - 1, i]
        for i in range(n):
            shock = driver[t, i]
            history[SQUARES, 0, i] = shock * shock
            history[NEGATIVES, 0, i] = shock * min(shock, 0.0)
        for i in range(n):
            history[VARIANCES, 0, i] = out[t, i]


@kernel
def step_paths(
    terms: Terms, weights: PackedWeights, coefs: Array, intercept: Array, histories: Array, date: int
) -> Array:
    """Return the next variances of many paths, each with its own history."""
    paths, n = histories.shape[0], coefs.shape[1]
    out, no_rows = np.empty((paths, 1, n)), np.empty((0, n))
    given = paths < 0  # False, but not as a literal, for which numba would compile the filter a second time
    for path in range(paths):
        filter_variances(terms, weights, coefs, intercept, no_rows, histories[path], given, date, out[path])
    return out.reshape(paths, n)


@kernel
def backpropagate(
    terms: Terms,
    weights: PackedWeights,
    coefs: Array,
    driver: Array,
    history: Array,
    first_is_given: bool,
    variances: Array,
    shocks: Array,
    tail_weight: Array,
    pull: Array,
    g_shocks: Array,
    g_driver: Array,
    g_intercept: Array,
) -> tuple[Array, Array]:
    """Run the adjoint pass of a density of ``shocks / sqrt(variances)``, less ``sum(log variances) / 2``.

    The density's slope in ``shocks[t]`` is ``-tail_weight[t] * pull[t]``; a `pull` without rows stands for
    ``shocks / variances``, the uncorrelated case. Fills `g_shocks` and `g_driver`, or puts both in `g_shocks` if
    `g_driver` has no rows, and adds to `g_intercept`. Returns the gradients in `coefs` and in the starting `history`.
    """
    source, lag, is_own = terms
    nobs, n = driver.shape
    lags = history.shape[1]
    g_coefs, g_history = np.zeros(coefs.shape), np.zeros(history.shape)
    later = np.zeros((lags, n))  # the adjoints of the variances after the current date
    values, slopes = np.empty((3, n)), np.empty((3, n))
    sums, work, direct = np.empty(n), np.empty(n), np.empty(n)
    for t in range(nobs - 1, -lags - 1, -1):
        if t >= 0:
            for i in range(n):
                shock = driver[t, i]
                values[SQUARES, i] = shock * shock
                values[NEGATIVES, i] = shock * min(shock, 0.0)
            for i in range(n):
                values[VARIANCES, i] = variances[t, i]
        else:
            for kind in range(3):
                for i in range(n):
                    values[kind, i] = history[kind, -t - 1, i]
        for kind in range(3):
            for i in range(n):
                slopes[kind, i] = 0.0

        for k in range(len(source)):
            kind, back = source[k], lag[k]
            if is_own[k]:
                for i in range(n):
                    g_coefs[k, i] += later[back, i] * values[kind, i]
                    slopes[kind, i] += later[back, i] * coefs[k, i]
            elif t + back + 1 >= 0:
                spread(weights, k, t + back + 1, values[kind], sums, work)
                for i in range(n):
                    g_coefs[k, i] += later[back, i] * work[i]
                    work[i] = later[back, i] * coefs[k, i]
                spread_back(weights, k, t + back + 1, work, sums, slopes[kind])

        for back in range(lags - 1, 0, -1):
            for i in range(n):
                later[back, i] = later[back - 1, i]
        if t < 0:
            for i in range(n):
                later[0, i] = 0.0
                for kind in range(3):
                    g_history[kind, -t - 1, i] += slopes[kind, i]
            continue

        for i in range(n):
            work[i] = 1.0 / values[VARIANCES, i]
        if pull.shape[0]:
            for i in range(n):
                direct[i] = -tail_weight[t] * pull[t, i]
        else:
            for i in range(n):
                direct[i] = -tail_weight[t] * shocks[t, i] * work[i]
        for i in range(n):
            later[0, i] = slopes[VARIANCES, i] - 0.5 * (direct[i] * shocks[t, i] + 1.0) * work[i]
        for i in range(n):
            shock = driver[t, i]
            work[i] = 2.0 * (shock * slopes[SQUARES, i] + min(shock, 0.0) * slopes[NEGATIVES, i])
        if g_driver.shape[0]:
            for i in range(n):
                g_shocks[t, i] = direct[i]
                g_driver[t, i] = work[i]
        else:
            for i in range(n):
                g_shocks[t, i] = direct[i] + work[i]

        if t == 0 and first_is_given:
            for i in range(n):
                g_history[VARIANCES, 0, i] += later[0, i]
                later[0, i] = 0.0
        row = min(t, g_intercept.shape[0] - 1)
        for i in range(n):
            g_intercept[row, i] += later[0, i]
    return g_coefs, g_history
