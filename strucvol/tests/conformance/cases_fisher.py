import numpy as np

import strucvol as sv
from strucvol.tests.conformance import dense
from strucvol.tests.conformance.case import Case


def pattern(kind, f, m):
    if kind == "ar1":
        return np.tanh(f) ** np.abs(np.subtract.outer(range(m), range(m)))
    rho = (np.exp(2 * f) - 1) / (np.exp(2 * f) + m - 1)
    return (1 - rho) * np.eye(m) + rho


def direction_density(kind, f, z):
    matrix = pattern(kind, f, len(z))
    return -0.5 * (np.log(np.linalg.det(matrix)) + len(z) * np.log(z @ np.linalg.solve(matrix, z)))


def dense_fisher(case, returns, params, mean_params):
    resid = dense.residuals(returns, mean_params)
    h = dense.variances(case, params, resid, resid, dense.intercept(params, case.assets, np.ones(case.columns)))
    kind, correlations = case.formula[:5].split("(")[0], np.tile(np.eye(case.columns), (len(h), 1, 1))
    for _, level, rho in dense.entries(params, "spatial"):
        cell = np.flatnonzero(dense.members(level, case.assets))
        cell = cell[np.argsort(case.assets["cap"].to_numpy()[cell])]
        m, a, b = (
            len(cell),
            params.get(f"corr_arch[own, {level}]", params.get("corr_arch[own]")),
            params["corr_garch[own]"],
        )
        f = mean = np.arctanh(rho) if kind == "ar1" else 0.5 * np.log((1 + (m - 1) * rho) / (1 - rho))
        information = m - 1 if kind == "ar1" else 2 * (m - 1) / m
        for matrix, z in zip(correlations, (resid / np.sqrt(h))[:, cell], strict=True):
            matrix[np.ix_(cell, cell)] = pattern(kind, f, m)
            score = direction_density(kind, f + 1e-20j, z).imag / 1e-20
            f = (1 - a - b) * mean + a * (f + score / information) + b * f
    return resid, [matrix * np.outer(row, row) for matrix, row in zip(correlations, np.sqrt(h), strict=True)]


OPTIONS = {"dynamics": "fisher", "arch": "1", "garch": "1"}
APPROXIMATE = {"longer_forecasts_equal_simulation": "the variances and the correlations are forecast apart"}
CASES = [Case("fisher", sv.DCC, "equal(market)", dense_fisher, OPTIONS, exempt=APPROXIMATE, columns=4)]
VARIANTS = [
    Case("fisher-equal", sv.DCC, "equal(sector)", dense_fisher, OPTIONS | {"corr_arch": "by(sector)", "dist": "t"}),
    Case("fisher-alone", sv.DCC, "ar1(cap):sector", dense_fisher, OPTIONS, columns=5),
]
