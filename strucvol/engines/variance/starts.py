"""Start values for the variance engine, and the search for better maxima asset by asset."""

from typing import TYPE_CHECKING

import numpy as np

from strucvol._typing import Array
from strucvol.base.parameters import Values
from strucvol.engines.variance import focus
from strucvol.engines.variance.dynamics import Dynamics, VarianceRun
from strucvol.engines.variance.univariate import fit_columns, loglikes_at
from strucvol.kernels.variance import SQUARES, VARIANCES

if TYPE_CHECKING:
    from strucvol.engines.variance.likelihood import VarianceLikelihood

# (alpha, beta) in the basins that daily returns show: ordinary, very slow, short-lived, and pure ARCH.
BASINS = [(0.05, 0.92), (0.008, 0.99), (0.12, 0.7), (0.15, 0.0)]
WORTH_MOVING = 0.01
TRIAL_STEPS = 30  # of a climb from a rival maximum
_NEW_SHOCKS = 0.01  # relative change in an asset's shocks that calls for a new search


def _own_rows(dynamics: Dynamics) -> dict[int, tuple[str, int]]:
    """Return the block and row of the own coefficient on the first lag of each source."""
    first_lags = (lag for lag in dynamics.lags if lag.lag == 0)
    return {lag.source: (lag.name, lag.design.own_slot) for lag in first_lags if lag.design.own_slot is not None}


def _leading_rows(dynamics: Dynamics) -> dict[int, tuple[str, int]]:
    """Return the same, with the first term standing in where there is no own one, as in factor dynamics."""
    first_lags = (lag for lag in dynamics.lags if lag.lag == 0 and lag.design.keys)
    return {lag.source: (lag.name, 0) for lag in first_lags} | _own_rows(dynamics)


def _is_per_asset(dynamics: Dynamics) -> bool:
    """Tell whether every asset is free to have any GARCH(1, 1) of its own."""
    n, rows = dynamics.setup.n, _own_rows(dynamics)
    loadings = {block.name: block.loading for block in dynamics.blocks}
    if SQUARES not in rows or VARIANCES not in rows or "omega" not in loadings:
        return False
    owners = [loadings[name][row * n : (row + 1) * n] for name, row in [("omega", 0), rows[SQUARES], rows[VARIANCES]]]
    return all(len(np.unique(loading.indices)) >= n for loading in owners)


def _garch_values(dynamics: Dynamics, omega: Array, alpha: Array | float, beta: Array | float) -> Values:
    """Return the blocks' values for separate GARCH(1, 1) models, as far as the formulas allow."""
    values = {block.name: np.zeros(block.shape) for block in dynamics.blocks}
    values |= dynamics.intercept.start(omega)
    for source, coefs in ((SQUARES, alpha), (VARIANCES, beta)):
        if place := _leading_rows(dynamics).get(source):
            values[place[0]][place[1]] = coefs
    return values


def candidates(likelihood: "VarianceLikelihood", known: Array) -> list[Array]:
    """Start the mixing from constant variances, and the variances from separate or typical GARCH models."""
    setup, dynamics, layout = likelihood.setup, likelihood.dynamics, likelihood.layout
    values: Values = {"mean": setup.mean.held.ravel()} if setup.mean.joint else {}
    resid = likelihood.resid(values)
    values |= likelihood.mixing.start(resid) | {block.name: np.asarray(block.neutral) for block in likelihood.shapes}
    values = layout.values(np.where(np.isnan(known), layout.nearest(values), known))
    shocks = likelihood.mixing.unmix(values, resid, determinant=False).shocks
    driver = resid if likelihood.driven_by_returns else shocks

    if _is_per_asset(dynamics):
        first = dynamics.start_levels(shocks, driver)[1]
        coefs = fit_columns(driver, shocks, first, BASINS[:1], tolerance=0.3, gaps=dynamics.gaps)[0]
        options = [_garch_values(dynamics, *coefs)]
    else:
        level, driver_level = ((series**2).sum(axis=0) / setup.counts for series in (shocks, driver))
        own = _leading_rows(dynamics)
        pairs = dict.fromkeys((alpha * (SQUARES in own), beta * (VARIANCES in own)) for alpha, beta in BASINS[:3])
        ratio = np.mean(level / driver_level)
        options = [_garch_values(dynamics, level * (1 - a - b), a * ratio, b) for a, b in pairs]
    return [_complete(likelihood, values | option, known) for option in options]


def _complete(likelihood: "VarianceLikelihood", values: Values, known: Array) -> Array:
    """Add the correlation and the distribution, given the variances."""
    layout = likelihood.layout
    if likelihood.correlation or likelihood.setup.dist.block.coefficients:
        values = layout.values(layout.nearest(values))
        run = likelihood.run(values, determinant=False)[1]
        z = run.shocks / np.sqrt(run.variances[:-1])
        distance = (z**2).sum(axis=1)
        if likelihood.correlation:
            values |= likelihood.correlation.start(z)
            distance = likelihood.correlation.evaluate(values, z).distance
        values |= likelihood.setup.dist.start(distance)
    return np.where(np.isnan(known), layout.nearest(values), known)


def have_changed(likelihood: "VarianceLikelihood", searched: Array, run: VarianceRun) -> Array:
    """Mark the assets whose shocks in a run differ enough from those at the last search to call for another."""
    change = likelihood.run(likelihood.layout.values(searched), determinant=False)[1].shocks - run.shocks
    return np.einsum("ti,ti->i", change, change) > _NEW_SHOCKS**2 * len(change) * run.start_levels[1]


def escape(likelihood: "VarianceLikelihood", params: Array, free: Array, searched: Array | None) -> Array | None:
    """Move each asset whose shocks another GARCH(1, 1) fits better to that one."""
    dynamics, layout = likelihood.dynamics, likelihood.layout
    if not _is_per_asset(dynamics):
        return None
    evaluation = likelihood.evaluate(layout.values(params))
    values, run, shocks = evaluation.values, evaluation.run, evaluation.run.shocks
    if likelihood.setup.dist.block.coefficients:
        # With the tail weights held, the t likelihood is bounded below by a Gaussian one of weighted shocks.
        shocks = shocks * np.sqrt(likelihood.setup.dist.tail_weight(values, evaluation.distance))[:, None]
    level = run.start_levels[1]
    current = loglikes_at(shocks, run.variances, level, dynamics.gaps)
    changed = np.ones(len(level), bool) if searched is None else have_changed(likelihood, searched, run)
    if not changed.any():
        return None
    picked = np.compress(changed, shocks, axis=1)
    driver = picked if run.driver is shocks else np.compress(changed, run.driver, axis=1)
    own = _own_rows(dynamics)
    known = np.array([values[name][row, changed] for name, row in (own[SQUARES], own[VARIANCES])])
    coefs, rival = np.zeros((3, len(level))), np.full(len(level), -np.inf)
    gaps = None if dynamics.gaps is None else dynamics.gaps[:, changed]
    coefs[:, changed], rival[changed] = fit_columns(driver, picked, run.variances[0, changed], BASINS, known, gaps=gaps)
    better = rival > current + WORTH_MOVING
    if not better.any():
        return None
    moved = {name: np.where(better, table, values[name]) for name, table in _garch_values(dynamics, *coefs).items()}
    higher = np.where(free, layout.nearest(values | moved), params)
    settled = focus.settle(likelihood, higher, free, np.flatnonzero(better))
    return higher if settled is None else settled
