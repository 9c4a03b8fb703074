"""The filter of ``x = L' f + e`` with GARCH variances, and its adjoint, at O(n k^2) a date.

L is factors x assets. Vectors of n + k hold the specific parts and then the factors. Each variance reacts to the square
that its series is expected to have had, given the date's x.
"""

from typing import NamedTuple

import numpy as np

from strucvol._typing import Array
from strucvol.kernels.compiler import kernel


class Law(NamedTuple):
    """`garch` has the rows omega, alpha and beta.

    A moving loading is its `base` plus the state that `codes` names, unless that is -1. `shares` is one over the number
    of loadings of each state; constant loadings have none.
    """

    base: Array
    garch: Array
    codes: Array
    shares: Array
    reaction: float
    persistence: float


class _Date(NamedTuple):
    """Room for one date: L, L over the specific variances, the factors' covariance P given x, and P L."""

    loadings: Array
    weighted: Array
    covariance: Array
    spread: Array


@kernel
def _room(k: int, n: int) -> _Date:
    return _Date(np.empty((k, n)), np.empty((k, n)), np.empty((k, k)), np.empty((k, n)))


@kernel
def _invert(matrix: Array) -> float:
    """Invert a positive definite matrix in place by sweeps, and return its log-determinant."""
    log_det = 0.0
    for p in range(len(matrix)):
        pivot = matrix[p, p]
        log_det += np.log(pivot)
        matrix[p, p] = 1.0
        for b in range(len(matrix)):
            matrix[p, b] /= pivot
        for a in range(len(matrix)):
            if a != p:
                factor, matrix[a, p] = matrix[a, p], 0.0
                for b in range(len(matrix)):
                    matrix[a, b] -= factor * matrix[p, b]
    return log_det


@kernel
def _inner(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@kernel
def _add_product(square: Array, rows: Array, out: Array) -> None:
    """Add ``square @ rows`` to `out`."""
    for a in range(len(square)):
        target = out[a]
        for b in range(len(square)):
            weight, source = square[a, b], rows[b]
            for i in range(len(target)):
                target[i] += weight * source[i]


@kernel
def _condition(law: Law, state: Array, variances: Array, x: Array, date: _Date, parts: Array, squares: Array) -> float:
    """Set the expected `parts` and their expected `squares` given x. Return minus the log-determinant of P."""
    k, n = law.base.shape
    loadings, weighted, covariance, spread = date
    for a in range(k):
        for i in range(n):
            loadings[a, i], spread[a, i] = law.base[a, i], 0.0
        if len(state):
            for i in range(n):
                if law.codes[a, i] >= 0:
                    loadings[a, i] += state[law.codes[a, i]]
        for i in range(n):
            weighted[a, i] = loadings[a, i] / variances[i]
        for b in range(a + 1):
            covariance[a, b] = covariance[b, a] = _inner(weighted[a], loadings[b])
        covariance[a, a] += 1.0 / variances[n + a]
        squares[n + a] = _inner(weighted[a], x)
    log_det = _invert(covariance)
    _add_product(covariance, loadings, spread)
    for a in range(k):
        parts[n + a] = _inner(covariance[a], squares[n:])
    for i in range(n):
        parts[i], squares[i] = x[i], 0.0
    for a in range(k):
        factor = parts[n + a]
        squares[n + a] = covariance[a, a]
        for i in range(n):
            parts[i] -= loadings[a, i] * factor
            squares[i] += loadings[a, i] * spread[a, i]
    for i in range(n + k):
        squares[i] += parts[i] * parts[i]
    return log_det


@kernel
def filter_factors(law: Law, series: Array, states: Array, variances: Array, parts: Array, squares: Array) -> Array:
    """Fill `parts` and `squares`, and continue `states` and `variances` from their first rows to a last one after.

    Returns what each date's log-determinant has beyond the logarithms of the variances.
    """
    k, n = law.base.shape
    date, log_dets = _room(k, n), np.empty(len(series))
    for t in range(len(series)):
        now, later, square = variances[t], variances[t + 1], squares[t]
        log_dets[t] = _condition(law, states[t], now, series[t], date, parts[t], square)
        for i in range(n + k):
            later[i] = law.garch[0, i] + law.garch[1, i] * square[i] + law.garch[2, i] * now[i]
        if states.shape[1]:
            for m in range(states.shape[1]):
                states[t + 1, m] = law.persistence * states[t, m]
            for a in range(k):
                for i in range(n):
                    code = law.codes[a, i]
                    if code >= 0:
                        step = (parts[t, i] * parts[t, n + a] - date.spread[a, i]) / now[n + a]
                        states[t + 1, code] += law.reaction * law.shares[code] * step
    return log_dets


@kernel
def advance_paths(law: Law, series: Array, states: Array, variances: Array) -> None:
    """Move each path's states and variances, paths x 2 x size, past one date. The first of the two rows is current."""
    parts, squares = np.empty((1, variances.shape[2])), np.empty((1, variances.shape[2]))
    for path in range(len(series)):
        filter_factors(law, series[path : path + 1], states[path], variances[path], parts, squares)
        for m in range(states.shape[2]):
            states[path, 0, m] = states[path, 1, m]
        for i in range(variances.shape[2]):
            variances[path, 0, i] = variances[path, 1, i]


@kernel
def backpropagate_factors(
    law: Law, series: Array, states: Array, variances: Array, tail_weight: Array, g_series: Array
) -> tuple[Array, Array, Array, Array]:
    """Fill `g_series`. Return the gradients in the base, `garch`, (reaction, persistence) and the first variances."""
    k, n = law.base.shape
    date, parts, squares = _room(k, n), np.empty(n + k), np.empty(n + k)
    loadings, weighted, covariance, spread = date
    g_base, g_garch, g_motion = np.zeros((k, n)), np.zeros((3, n + k)), np.zeros(2)
    adjoint, later_state, g_state = np.zeros(n + k), np.zeros(states.shape[1]), np.empty(states.shape[1])
    g_squares, g_parts, g_moments, pulled = np.empty(n + k), np.empty(n + k), np.empty(k), np.empty(n)
    g_loadings, g_spread, bent = np.empty((k, n)), np.empty((k, n)), np.empty((k, n))
    g_covariance, half, g_precision = np.empty((k, k)), np.empty((k, k)), np.empty((k, k))
    for t in range(len(series) - 1, -1, -1):
        now, x, tail = variances[t], series[t], tail_weight[t]
        _condition(law, states[t], now, x, date, parts, squares)
        for i in range(n + k):
            g_garch[0, i] += adjoint[i]
            g_garch[1, i] += adjoint[i] * squares[i]
            g_garch[2, i] += adjoint[i] * now[i]
        for i in range(n + k):
            g_squares[i] = law.garch[1, i] * adjoint[i]
            g_parts[i] = 2.0 * parts[i] * g_squares[i]
            adjoint[i] = law.garch[2, i] * adjoint[i] + 0.5 * (tail * parts[i] * parts[i] / now[i] - 1.0) / now[i]
        for a in range(k):
            for i in range(n):
                g_spread[a, i], g_loadings[a, i] = g_squares[i] * loadings[a, i], g_squares[i] * spread[a, i]

        if len(later_state):
            g_motion[1] += _inner(later_state, states[t])
            for a in range(k):
                for i in range(n):
                    code = law.codes[a, i]
                    if code >= 0:
                        pull = later_state[code] * law.shares[code] / now[n + a]
                        step = parts[i] * parts[n + a] - spread[a, i]
                        g_motion[0] += pull * step
                        pull *= law.reaction
                        g_parts[i] += pull * parts[n + a]
                        g_parts[n + a] += pull * parts[i]
                        g_spread[a, i] -= pull
                        adjoint[n + a] -= pull * step / now[n + a]

        for a in range(k):
            g_parts[n + a] -= _inner(loadings[a], g_parts)
            for b in range(k):
                g_covariance[a, b], half[a, b] = _inner(g_spread[a], loadings[b]), 0.0
            g_covariance[a, a] += g_squares[n + a]
        _add_product(covariance, g_spread, g_loadings)
        _add_product(g_covariance, covariance, half)
        for a in range(k):
            g_moments[a] = _inner(covariance[a], g_parts[n:])
        # Twice the symmetric gradient in the inverse of P, with the determinant's share.
        for a in range(k):
            for b in range(k):
                total = covariance[a, b] + g_moments[a] * parts[n + b] + g_moments[b] * parts[n + a]
                for c in range(k):
                    total += covariance[a, c] * half[c, b] + covariance[b, c] * half[c, a]
                g_precision[a, b] = -total
            adjoint[n + a] -= 0.5 * g_precision[a, a] / (now[n + a] * now[n + a])
            for i in range(n):
                bent[a, i] = 0.0
        _add_product(g_precision, weighted, bent)

        # The factors minimise the distance, so its slope passes through the specific parts only.
        for i in range(n):
            g_parts[i] -= tail * parts[i] / now[i]
            pulled[i] = x[i] / now[i]
            g_series[t, i] = g_parts[i]
        for a in range(k):
            factor, moment = parts[n + a], g_moments[a]
            for i in range(n):
                g_loadings[a, i] += bent[a, i] + pulled[i] * moment - g_parts[i] * factor
                g_base[a, i] += g_loadings[a, i]
            for i in range(n):
                g_series[t, i] += weighted[a, i] * moment
                adjoint[i] -= weighted[a, i] * (pulled[i] * moment + 0.5 * bent[a, i])

        if len(later_state):
            for m in range(len(g_state)):
                g_state[m] = law.persistence * later_state[m]
            for a in range(k):
                for i in range(n):
                    code = law.codes[a, i]
                    if code >= 0:
                        g_state[code] += g_loadings[a, i]
            later_state, g_state = g_state, later_state
    return g_base, g_garch, g_motion, adjoint
