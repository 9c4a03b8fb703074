"""The recursion for a strength of S that the score drives, and its adjoint.

The shocks are ``resid - strength * spatial``, where ``spatial`` is ``S @ resid``. The score needs their variances, so
this recursion and that of `kernels.variance` advance together.
"""

from typing import NamedTuple

import numpy as np

from strucvol._typing import Array
from strucvol.kernels.compiler import kernel
from strucvol.kernels.variance import NEGATIVES, SQUARES, VARIANCES, Terms, filter_variances
from strucvol.kernels.weights import PackedWeights, spread, spread_back


class Law(NamedTuple):
    """What moves the strength."""

    reaction: float
    persistence: float
    radius: float  # the strength stays below its reciprocal
    thinness: float  # 1 / nu, and 0 for the normal distribution
    eigenvalues: Array  # of S, complex
    precision: Array  # the inverse of R, and empty for the identity


@kernel
def strength_of(state: float, radius: float) -> float:
    """Return the strength, which is 1 at state 0. It also takes an array of states."""
    return 1.0 / (radius + (1.0 - radius) * np.exp(-state))


@kernel
def _score(law: Law, strength: float, distance: float, product: float) -> tuple[float, float, float]:
    """Return the log density's slope in the strength, the tail weight, and the determinant's share of the slope."""
    trace = 0.0
    for value in law.eigenvalues:
        trace += (value / (1.0 - strength * value)).real
    weight = (1.0 + len(law.eigenvalues) * law.thinness) / (1.0 + (distance - 2.0) * law.thinness)
    return weight * product - trace, weight, trace


@kernel
def advance(law: Law, state: float, distance: float, product: float) -> float:
    """Return the next state, given the date's ``shock' inv(H) shock`` and ``shock' inv(H) spatial``."""
    strength = strength_of(state, law.radius)
    score = _score(law, strength, distance, product)[0] * strength * (1.0 - law.radius * strength)
    return law.reaction * score + law.persistence * state


@kernel
def advance_paths(law: Law, states: Array, distances: Array, products: Array) -> None:
    """Move many paths' states on by one date."""
    for path in range(len(states)):
        states[path] = advance(law, states[path], distances[path], products[path])


@kernel
def _solve(precision: Array, variances: Array, x: Array, work: Array, out: Array) -> None:
    """Fill `out` with ``inv(H) @ x``, where H is the shocks' covariance."""
    if not len(precision):
        for i in range(len(x)):
            out[i] = x[i] / variances[i]
        return
    for i in range(len(x)):
        work[i] = x[i] / np.sqrt(variances[i])
    for i in range(len(x)):
        total = 0.0
        for j in range(len(x)):
            total += precision[i, j] * work[j]
        out[i] = total / np.sqrt(variances[i])


@kernel
def filter_strength(
    law: Law,
    terms: Terms,
    weights: PackedWeights,
    coefs: Array,
    intercept: Array,
    history: Array,
    first_is_given: bool,
    resid: Array,
    spatial: Array,
    shocks: Array,
    variances: Array,
) -> Array:
    """Fill `shocks` and `variances`, and move `history` along.

    Returns each date's state, distance, product and ``log det(I - strength S)``. The last state is the next date's.
    """
    nobs, n = resid.shape
    dated, work, solved = np.zeros((4, nobs + 1)), np.empty(n), np.empty(n)
    for t in range(nobs):
        strength = strength_of(dated[0, t], law.radius)
        for i in range(n):
            shocks[t, i] = resid[t, i] - strength * spatial[t, i]
        constants, given = intercept[min(t, len(intercept) - 1) :], first_is_given and t == 0
        filter_variances(terms, weights, coefs, constants, shocks[t : t + 1], history, given, t, variances[t : t + 2])
        _solve(law.precision, variances[t], shocks[t], work, solved)
        distance, product, log_det = 0.0, 0.0, 0.0
        for i in range(n):
            distance += solved[i] * shocks[t, i]
            product += solved[i] * spatial[t, i]
            root = 1.0 - strength * law.eigenvalues[i]
            log_det += 0.5 * np.log(root.real * root.real + root.imag * root.imag)
        dated[0, t + 1] = advance(law, dated[0, t], distance, product)
        dated[1, t], dated[2, t], dated[3, t] = distance, product, log_det
    return dated


@kernel
def _variances_back(
    terms: Terms,
    weights: PackedWeights,
    coefs: Array,
    history: Array,
    shocks: Array,
    variances: Array,
    t: int,
    slope: Array,
    g_coefs: Array,
    g_history: Array,
    scratch: Array,
) -> None:
    """Pass the `slope` in date t's variances on to the coefficients and to the history that the date starts from."""
    past, work, sums, n = scratch[0], scratch[1], scratch[2], len(slope)
    for k in range(len(coefs)):
        kind, back = terms.source[k], terms.lag[k]
        then = t - 1 - back
        for i in range(n):
            if then < 0:
                past[i] = history[kind, -then - 1, i]
            elif kind == VARIANCES:
                past[i] = variances[then, i]
            else:
                past[i] = (shocks[then, i] if kind == SQUARES else min(shocks[then, i], 0.0)) ** 2
        if terms.is_own[k]:
            for i in range(n):
                g_coefs[k, i] += slope[i] * past[i]
                g_history[kind, back, i] += slope[i] * coefs[k, i]
        else:
            spread(weights, k, t, past, sums, work)
            for i in range(n):
                g_coefs[k, i] += slope[i] * work[i]
                work[i] = slope[i] * coefs[k, i]
            spread_back(weights, k, t, work, sums, g_history[kind, back])


@kernel
def backpropagate_strength(
    law: Law,
    terms: Terms,
    weights: PackedWeights,
    coefs: Array,
    history: Array,
    first_is_given: bool,
    spatial: Array,
    shocks: Array,
    variances: Array,
    dated: Array,
    g_resid: Array,
    g_spatial: Array,
    g_intercept: Array,
) -> tuple[Array, Array, Array, Array]:
    """Run the adjoint pass of the log-likelihood. Fills `g_resid` and `g_spatial`, and adds to `g_intercept`.

    Returns the gradients in `coefs`, in the starting `history`, in the law's reaction, persistence and radius, and in
    each date's slope in the strength, distance and product.
    """
    nobs, n = shocks.shape
    g_coefs, g_history, g_law = np.zeros(coefs.shape), np.zeros(history.shape), np.zeros(3)
    g_dated, solved, solved_spatial = np.empty((3, nobs)), np.empty(n), np.empty(n)
    g_variances, scratch, g_next = np.empty(n), np.empty((3, n)), 0.0
    for t in range(nobs - 1, -1, -1):
        state, distance, product = dated[0, t], dated[1, t], dated[2, t]
        strength = strength_of(state, law.radius)
        link = strength * (1.0 - law.radius * strength)
        slope, weight, trace = _score(law, strength, distance, product)
        g_link, g_slope = g_next * law.reaction * slope, g_next * law.reaction * link
        g_product = g_slope * weight
        g_distance = -0.5 * weight - g_product * product * law.thinness / (1.0 + (distance - 2.0) * law.thinness)
        g_strength = g_link * (1.0 - 2.0 * law.radius * strength) - trace
        _solve(law.precision, variances[t], shocks[t], scratch[0], solved)
        _solve(law.precision, variances[t], spatial[t], scratch[0], solved_spatial)
        for i in range(n):
            shock = shocks[t, i]
            pull, spatial_pull = 2.0 * g_distance * solved[i] + g_product * solved_spatial[i], g_product * solved[i]
            news = 2.0 * (shock * g_history[SQUARES, 0, i] + min(shock, 0.0) * g_history[NEGATIVES, 0, i])
            g_shock = g_resid[t, i] = news + pull
            g_spatial[t, i] = spatial_pull - strength * g_shock
            direct = 0.5 * (1.0 + pull * shock + spatial_pull * spatial[t, i]) / variances[t, i]
            g_variances[i] = g_history[VARIANCES, 0, i] - direct
            ratio = law.eigenvalues[i] / (1.0 - strength * law.eigenvalues[i])
            g_strength -= g_shock * spatial[t, i] + g_slope * (ratio * ratio).real
        g_law[0] += g_next * slope * link
        g_law[1] += g_next * state
        g_law[2] += strength * (g_strength * (1.0 - strength) / (1.0 - law.radius) - g_link * strength)
        g_dated[0, t], g_dated[1, t], g_dated[2, t] = g_slope, g_distance, g_product
        g_next = g_next * law.persistence + g_strength * link

        lags = history.shape[1]
        for kind in range(3):
            for back in range(lags):
                for i in range(n):
                    g_history[kind, back, i] = g_history[kind, back + 1, i] if back + 1 < lags else 0.0
        if t == 0 and first_is_given:
            for i in range(n):
                g_history[VARIANCES, 0, i] += g_variances[i]
        else:
            for i in range(n):
                g_intercept[min(t, len(g_intercept) - 1), i] += g_variances[i]
            _variances_back(
                terms, weights, coefs, history, shocks, variances, t, g_variances, g_coefs, g_history, scratch
            )
    return g_coefs, g_history, g_law, g_dated
