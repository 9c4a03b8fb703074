import numpy as np
import pandas as pd

import strucvol as sv
from strucvol.tests.conformance import dense
from strucvol.tests.conformance.case import Case


def dense_ewma(case, returns, params, mean_params):
    resid = dense.residuals(returns, mean_params)
    weights = 0.94 ** np.arange(75) if case.options.get("presample") == "backcast" else np.ones(len(resid))
    covs = [np.average([np.outer(u, u) for u in resid[: len(weights)]], axis=0, weights=weights)]
    for u in resid[:-1]:
        covs.append(params["decay"] * covs[-1] + (1 - params["decay"]) * np.outer(u, u))
    return resid, covs


class Components(Case):
    @property
    def assets(self):
        return pd.DataFrame(index=[f"PC{k + 1}" for k in range(self.columns)])


def dense_ogarch(case, returns, params, mean_params):
    resid = dense.residuals(returns, mean_params)
    centred = (returns - returns.mean()).to_numpy()  # the loadings come from the least-squares mean
    scale = dense.scale_of(case, centred)
    axes = np.linalg.svd(centred / scale, full_matrices=False)[2].T
    axes *= np.sign(axes.sum(axis=0))
    case, shocks = Components(**vars(case)), resid / scale @ axes
    h = dense.variances(case, params, shocks, shocks, dense.intercept(params, case.assets, np.ones(len(scale))))
    mix = scale[:, None] * axes
    return resid, [mix @ np.diag(row) @ mix.T for row in h]


def factor_loadings(case, params, order):
    """The loadings as a table, with 1 where a factor's member has no parameter and has led no market factor."""
    names = [level for _, level, _ in dense.entries(params, "factor_arch")]
    table, led = pd.DataFrame(0.0, case.assets.index, names), np.zeros(case.columns, bool)
    for name in names:
        term, members = (
            (name, ~led) if name.startswith("market") else ("sector", case.assets["sector"].to_numpy() == name)
        )
        column = np.full(case.columns, np.nan)
        for _, level, value in (entry for entry in dense.entries(params, "spatial") if entry[0] == term):
            column[dense.members(level, case.assets)] = value
        leaders = members & np.isnan(column)
        assert leaders[next(k for k in order if members[k])]
        led = led | (leaders & name.startswith("market"))
        table[name] = np.where(leaders, 1, np.where(members, column, 0))
    return table


def dense_factor(case, returns, params, mean_params):
    resid = dense.residuals(returns, mean_params)
    centred = (returns - returns.mean()).to_numpy()  # the order and the levels come from the least-squares mean
    scale, n = dense.scale_of(case, centred), case.columns
    order = returns.columns.get_indexer(case.options.get("order", returns.var().sort_values().index))
    table = factor_loadings(case, params, order)
    base, series, levels = table.to_numpy(), resid / scale, centred.var(axis=0) / scale**2
    omega = np.append(dense.intercept(params, case.assets, scale), [params[f"factor_omega[{k}]"] for k in table])
    alpha, beta = (
        np.append(
            dense.matrix(params, kind, case.assets).diagonal(), [params[f"factor_{kind}[own, {k}]"] for k in table]
        )
        for kind in ("arch", "garch")
    )

    def condition(loadings, h):
        mixing = np.hstack([np.eye(n), loadings])
        cov = mixing @ np.diag(h) @ mixing.T
        gain = np.diag(h) @ mixing.T @ np.linalg.inv(cov)
        return cov, gain, np.diag(h) - gain @ mixing @ np.diag(h)

    weights = 0.94 ** np.arange(75) if case.options.get("presample") == "backcast" else np.ones(len(resid))
    gain = condition(base, np.append(levels, [levels[order][column == 1][0] for column in base[order].T]))[1]
    h, shift, covs = np.average((series[: len(weights)] @ gain.T) ** 2, axis=0, weights=weights), 0 * base, []
    for x in series:
        cov, gain, left = condition(base + shift, h)
        covs.append(cov * np.outer(scale, scale))
        moments = np.outer(gain @ x, gain @ x) + left
        step = moments[:n, n:] / h[n:] * (base != 0) * (base != 1)
        if "by(sector)" in (case.formula or ""):
            step = pd.DataFrame(step).groupby(case.assets["sector"].to_numpy()).transform("mean").to_numpy()
        shift = params.get("moving[persistence]", 0) * shift + params.get("moving[score]", 0) * step
        h = omega + alpha * moments.diagonal() + beta * h
    return resid, covs


def factor(name, formula, columns, fit_options=None, **options):
    return Case(name, sv.FactorGARCH, formula, dense_factor, options, fit_options or {}, columns=columns)


SHARED = {"arch": "1", "garch": "1"}
INTEGRATED = {
    "forecasts_tend_to_the_long_run": "the recursion has no intercept, so there is no long run",
    "estimates_recover_simulated_truth": "a long simulated path collapses to a singular covariance",
}
CASES = [
    Case("ewma", sv.EWMA, None, dense_ewma, {"decay": "estimate"}, exempt=INTEGRATED, columns=2),
    Case("ogarch", sv.OGARCH, None, dense_ogarch, columns=3),
    factor("factor", None, 4, **SHARED),
]
# These take the same code as the cases above but for some options, so test_factor.py runs fewer checks on them.
JOINT = {"joint_mean": True}
VARIANTS = [
    Case(
        "ewma-t", sv.EWMA, None, dense_ewma, {"decay": "estimate", "dist": "t", "presample": "backcast"}, JOINT, {}, 2
    ),
    Case(
        "ogarch-leading",
        sv.OGARCH,
        None,
        dense_ogarch,
        {"components": 1, "standardize": True, "dist": "t", "asym": "by(asset)"},
        JOINT,
        columns=3,
    ),
    factor(
        "factor-two-moving",
        None,
        7,
        JOINT,
        factors=2,
        order=list("AGBDCEF"),
        moving=True,
        dist="t",
        standardize=True,
        **SHARED,
    ),
    factor("factor-shared-moving", "by(sector)", 6, moving=True, presample="backcast", **SHARED),
    factor("factor-sectors", "(market + sector):by(asset)", 7),
]
