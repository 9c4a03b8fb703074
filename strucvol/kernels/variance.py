"""The vector recursion for variances, and its adjoint.

``h[t] = intercept[t] + sum_k coefs[k] * (W_k @ past)``, where ``past`` is the squared driver, its negative part or
``h``, some lags back. A *history* holds those three for the latest lags, newest first: shape (3, lags, n).

`gaps`, if given, holds each return's state. A missing driver is zero, and its square counts at its expectation, ``h``.
Until an asset lists, its variance stays at the history's. numba compiles the passes without gaps separately.
"""

from typing import NamedTuple

import numpy as np

from strucvol._typing import Array
from strucvol.kernels.compiler import kernel, prefetch
from strucvol.kernels.gaps import OBSERVED, UNLISTED
from strucvol.kernels.weights import PackedWeights, spread, spread_back

SQUARES, NEGATIVES, VARIANCES = 0, 1, 2
EXPECTED_SHARE = np.array([1.0, 0.5, 1.0])  # of the variance in each source, under a symmetric distribution


class Terms(NamedTuple):
    """What each row of the coefficients multiplies."""

    source: Array  # SQUARES, NEGATIVES or VARIANCES
    lag: Array  # counted from 0
    is_own: Array  # the identity, for which the weights are skipped


@kernel
def _split_plain(terms: Terms, coefs: Array) -> tuple[Array, Array]:
    """Return the own coefficients on the first lag by source, and the rows of all other terms.

    Nearly every model has the former, and one loop handles all three without a store between them.
    """
    plain, others, count = np.zeros((3, coefs.shape[1])), np.empty(len(coefs), np.int64), 0
    for k in range(len(coefs)):
        if terms.is_own[k] and terms.lag[k] == 0:
            for i in range(coefs.shape[1]):
                plain[terms.source[k], i] = coefs[k, i]
        else:
            others[count] = k
            count += 1
    return plain, others[:count]


@kernel
def _opaque_range(start: int, stop: int, step: int) -> Array:
    """Return a range as an array.

    Given a plain range of dates, LLVM tests once for overlaps between all rows, finds some in a recursion or a
    backward pass, and falls back on scalar code. Given an array it tests row by row.
    """
    out = np.empty((stop - start) // step, np.int64)
    for k in range(len(out)):
        out[k] = start + k * step
    return out


@kernel
def _negative_square(shock: float) -> float:
    return 0.5 * shock * (shock - abs(shock))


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
    gaps: Array | None = None,
) -> None:
    """Fill `out` with one variance per row of `driver` and the next one, and move `history` along.

    With no rows of `driver` this is a single step, which is how forecasts and simulations use it. The last row of
    `intercept` holds for all later dates. If `first_is_given`, the first variance is the history's newest.
    """
    source, lag, is_own = terms
    nobs, n = driver.shape
    plain, others = _split_plain(terms, coefs)
    sums, lagged = np.empty(n), np.empty(n)
    if gaps is not None:
        level = history[VARIANCES, 0].copy()
    for t in _opaque_range(0, nobs + 1, 1):
        row = min(t, intercept.shape[0] - 1)
        if t == 0:
            for i in range(n):
                out[0, i] = intercept[0, i]
                for kind in range(3):
                    out[0, i] += plain[kind, i] * history[kind, 0, i]
        else:
            for i in range(n):
                shock = driver[t - 1, i]
                news = plain[SQUARES, i] * shock * shock + plain[NEGATIVES, i] * _negative_square(shock)
                out[t, i] = intercept[row, i] + news + plain[VARIANCES, i] * out[t - 1, i]
            if gaps is not None:
                for i in range(n):
                    expected = out[t - 1, i] * (gaps[t - 1, i] != OBSERVED)
                    out[t, i] += (plain[SQUARES, i] + 0.5 * plain[NEGATIVES, i]) * expected
        if t > 0 and (len(others) or t > nobs - history.shape[1]):
            for back in range(history.shape[1] - 1, 0, -1):
                for kind in range(3):
                    for i in range(n):
                        history[kind, back, i] = history[kind, back - 1, i]
            for i in range(n):
                shock = driver[t - 1, i]
                history[SQUARES, 0, i], history[NEGATIVES, 0, i] = shock * shock, _negative_square(shock)
                history[VARIANCES, 0, i] = out[t - 1, i]
            if gaps is not None:
                for i in range(n):
                    if gaps[t - 1, i] != OBSERVED:
                        history[SQUARES, 0, i], history[NEGATIVES, 0, i] = out[t - 1, i], 0.5 * out[t - 1, i]
        for k in others:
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
        if gaps is not None:
            row = min(max(t - np.intp(first_is_given), 0), nobs - 1)
            for i in range(n):
                out[t, i] = level[i] if gaps[row, i] == UNLISTED else out[t, i]


@kernel
def step_paths(
    terms: Terms, weights: PackedWeights, coefs: Array, intercept: Array, histories: Array, date: int
) -> Array:
    """Return the next variances of many paths, each with its own history."""
    paths, n = histories.shape[0], coefs.shape[1]
    out, no_rows = np.empty((paths, 1, n)), np.empty((0, n))
    given = paths < 0  # False, but not as a literal, for which numba would compile the filter again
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
    gaps: Array | None = None,
) -> tuple[Array, Array]:
    """Run the adjoint pass of a density of ``shocks / sqrt(variances)``, less ``sum(log variances) / 2``.

    The density's slope in ``shocks[t]`` is ``-tail_weight[t] * pull[t]``; a `pull` without rows stands for
    ``shocks / variances``, the uncorrelated case. Fills `g_shocks` and `g_driver`, or puts both in `g_shocks` if
    `g_driver` has no rows, and adds to `g_intercept`. Returns the gradients in `coefs` and in the starting `history`.
    """
    source, lag, is_own = terms
    nobs, n = driver.shape
    lags = history.shape[1]
    plain, others = _split_plain(terms, coefs)
    g_coefs, g_history, g_plain = np.zeros(coefs.shape), np.zeros(history.shape), np.zeros((3, n))
    later = np.zeros((lags, n))  # the adjoints of the variances after the current date
    values, slopes = np.empty((3, n)), np.zeros((3, n))  # the date's sources, and their adjoints in the other terms
    sums, work = np.empty(n), np.empty(n)
    pulled = pull if pull.shape[0] else shocks
    for t in _opaque_range(nobs - 1, -lags - 1, -1):
        # Going back through the dates but forward within each defeats the processor's own guess at what comes next.
        for offset in range(8 * n * (t - 2), 8 * n * (t - 1), 64):
            prefetch(np.intp(driver.ctypes.data) + offset)
            prefetch(np.intp(variances.ctypes.data) + offset)
            prefetch(np.intp(g_shocks.ctypes.data) + offset)
        if t < 0:
            for kind in range(3):
                for i in range(n):
                    values[kind, i], slopes[kind, i] = history[kind, -t - 1, i], 0.0
        elif len(others):
            for i in range(n):
                shock = driver[t, i]
                values[SQUARES, i], values[NEGATIVES, i] = shock * shock, _negative_square(shock)
                values[VARIANCES, i] = variances[t, i]
            for i in range(n):
                slopes[SQUARES, i] = slopes[NEGATIVES, i] = slopes[VARIANCES, i] = 0.0
            if gaps is not None:
                for i in range(n):
                    if gaps[t, i] != OBSERVED:
                        values[SQUARES, i], values[NEGATIVES, i] = variances[t, i], 0.5 * variances[t, i]
        for k in others:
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
                for kind in range(3):
                    g_plain[kind, i] += later[0, i] * values[kind, i]
                    g_history[kind, -t - 1, i] += slopes[kind, i] + later[0, i] * plain[kind, i]
                later[0, i] = 0.0
            continue

        for i in range(n):
            shock, adjoint = driver[t, i], later[0, i]
            g_plain[SQUARES, i] += adjoint * shock * shock
            g_plain[NEGATIVES, i] += adjoint * _negative_square(shock)
            g_plain[VARIANCES, i] += adjoint * variances[t, i]
            rise = 2.0 * shock * (slopes[SQUARES, i] + adjoint * plain[SQUARES, i])
            work[i] = rise + (shock - abs(shock)) * (slopes[NEGATIVES, i] + adjoint * plain[NEGATIVES, i])
        if g_driver.shape[0]:
            for i in range(n):
                g_driver[t, i], work[i] = work[i], 0.0
        if gaps is not None:
            for i in range(n):
                if gaps[t, i] != OBSERVED:
                    adjoint = later[0, i]
                    g_plain[SQUARES, i] += adjoint * variances[t, i]
                    g_plain[NEGATIVES, i] += 0.5 * adjoint * variances[t, i]
                    through = slopes[SQUARES, i] + adjoint * plain[SQUARES, i]
                    through += 0.5 * (slopes[NEGATIVES, i] + adjoint * plain[NEGATIVES, i])
                    slopes[VARIANCES, i] += through + 0.5 / variances[t, i]  # the latter undoes the density's term
        weight, is_pulled = tail_weight[t], pull.shape[0] > 0
        for i in range(n):
            precision = 1.0 / variances[t, i]
            direct = -weight * pulled[t, i] * (1.0 if is_pulled else precision)
            inherited = slopes[VARIANCES, i] + later[0, i] * plain[VARIANCES, i]
            later[0, i] = inherited - 0.5 * (direct * shocks[t, i] + 1.0) * precision
            g_shocks[t, i] = direct + work[i]

        if gaps is not None:
            row = max(t - np.intp(first_is_given), 0)
            for i in range(n):
                slopes[VARIANCES, i] = 0.0
                if gaps[row, i] == UNLISTED:
                    g_history[VARIANCES, 0, i] += later[0, i]
                    later[0, i] = 0.0
        if t == 0 and first_is_given:
            for i in range(n):
                g_history[VARIANCES, 0, i] += later[0, i]
                later[0, i] = 0.0
        row = min(t, g_intercept.shape[0] - 1)
        for i in range(n):
            g_intercept[row, i] += later[0, i]
    for k in range(len(coefs)):
        if is_own[k] and lag[k] == 0:
            for i in range(n):
                g_coefs[k, i] = g_plain[source[k], i]
    return g_coefs, g_history
