import itertools
import re

import numpy as np

import strucvol as sv
from strucvol.tests.conformance import dense
from strucvol.tests.conformance.case import Case


def free(params, option, assets):
    matrix, tickers = np.eye(len(assets)), list(assets.index)
    for _, pair, value in dense.entries(params, option):
        i, j = map(tickers.index, pair.split(":"))
        matrix[i, j] = matrix[j, i] = value
    return matrix


def autoregression(params, option, assets):
    spatial = sum(
        value * dense.members(asset, assets)[:, None] * dense.weights(term, assets)
        for term, level, value in dense.entries(params, option)
        for asset in level.split("+")
    )
    mixing = np.linalg.inv(np.eye(len(assets)) - spatial)
    if any(name.startswith(f"{option}_sd") for name in params.index):
        variances = np.array([params.get(f"{option}_sd[{ticker}]", 1.0) for ticker in assets.index]) ** 2
    else:
        variances = np.linalg.solve(mixing**2, np.ones(len(assets)))
    covariance = mixing @ np.diag(variances) @ mixing.T
    return covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))


def pattern(params, option, assets):
    """Patterns inside sectors, ordered by cap, and equal(market)."""
    matrix, rank = np.eye(len(assets)), assets.groupby("sector")["cap"].rank().to_numpy()
    own = {name[len(option) + 1 : -1]: value for name, value in params.items() if name.startswith(f"{option}[")}
    own = {re.sub(r"\(cap.*?\):sector|\(sector\)", "", name): value for name, value in own.items()}
    for i, j in itertools.permutations(range(len(assets)), 2):
        matrix[i, j], cell = own.get("equal(market)", 0.0), assets["sector"].iloc[i]
        if cell == assets["sector"].iloc[j]:
            distance = int(abs(rank[i] - rank[j]))
            matrix[i, j] += own.get(f"equal, {cell}", 0) + own.get(f"toeplitz, {cell}:{distance}", 0)
            matrix[i, j] += own.get(f"ar1, {cell}", 0) ** distance
            if f"boxcox, {cell}" in own:
                power = own.get(f"boxcox, {cell}:power{distance}", own[f"boxcox, {cell}:power1"])
                matrix[i, j] = own[f"boxcox, {cell}"] ** abs((rank[i] ** power - rank[j] ** power) / power)
    return matrix


def correlation(formula, params, option, assets):
    if formula in (None, "full"):
        return free(params, option.replace("spatial", "corr"), assets)
    return (pattern if re.search("equal|cap", formula) else autoregression)(params, option, assets)


def dense_ccc(case, returns, params, mean_params):
    resid = dense.residuals(returns, mean_params)
    scale = dense.scale_of(case, resid)
    h = dense.variances(case, params, resid / scale, resid / scale, dense.intercept(params, case.assets, scale))
    matrix = correlation(case.formula, params, "spatial", case.assets)
    if case.options.get("transition"):
        matrix = transition(case.formula, params, case.assets, (returns.index - returns.index[0]).days.to_numpy())
    deviations = np.sqrt(h) * scale
    return resid, matrix * deviations[:, None] * deviations[:, :, None]


def transition(formula, params, assets, variable):
    known = np.append(variable[0], variable[:-1])
    exponents = params["transition[speed]"] * ((known - known.mean()) / known.std() - params["transition[location]"])
    low, high = (correlation(formula, params, option, assets) for option in ("spatial", "spatial_high"))
    return np.array([(1 - share) * low + share * high for share in 1 / (1 + np.exp(-exponents))])


def dense_search(case, returns, params, mean_params):
    resid = dense.residuals(returns, mean_params)
    unmix = np.eye(case.columns) - dense.matrix(params, "spatial", case.assets)
    shocks = resid @ unmix.T
    h = dense.variances(case, params, shocks, shocks, dense.intercept(params, case.assets, np.ones(case.columns)))
    matrix, mix = correlation(case.options["corr"], params, "corr", case.assets), np.linalg.inv(unmix)
    return resid, [mix @ (matrix * np.outer(row, row)) @ mix.T for row in np.sqrt(h)]


def ccc(name, formula, fit_options=None, columns=7, **options):
    return Case(name, sv.CCC, formula, dense_ccc, options, fit_options or {}, columns=columns)


SHARED = {"arch": "1", "garch": "1"}
CASES = [
    ccc("ccc", None, columns=4),
    ccc("ccc-one-asset", None, columns=1),
    ccc("ccc-joint-t", "full", {"method": "joint"}, columns=3, dist="t", arch="1 + market", garch="1"),
    ccc("ccc-t-margins", None, {"joint_mean": True}, columns=3, dist="t", margin_dist="t"),
    ccc("ccc-sar", "market + sector", **SHARED),
    ccc(
        "ccc-sar-per-asset",
        "(market + industry):by(asset)",
        arch="1 + sector",
        garch="1",
        asym="1",
        dist="t",
        margin_dist="t",
        standardize=True,
    ),
    ccc("ccc-toeplitz", "equal(market) + toeplitz(cap, lags=2):sector", intercept="target", **SHARED),
    ccc("ccc-boxcox", "boxcox(cap, powers=1):sector", columns=4, **SHARED),
    Case(
        "ccc-transition",
        sv.CCC,
        "equal(market) + equal(sector)",
        dense_ccc,
        {"transition": "time", "dist": "t", **SHARED},
        exempt=dict.fromkeys(
            ["estimates_recover_simulated_truth", "simulation_retraces_the_whitened_residuals"],
            "a transition in time stands still beyond the sample",
        ),
    ),
    Case("search-ar1", sv.SEARCH, "market", dense_search, {"corr": "ar1(cap):sector", **SHARED}),
]
