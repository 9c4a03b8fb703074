import numpy as np

import strucvol as sv
from strucvol.tests.conformance import dense
from strucvol.tests.conformance.case import Case


def spatial_matrix(params, assets):
    free = params.index.str.startswith("spatial[full")
    matrix, tickers = dense.matrix(params[~free], "spatial", assets), list(assets.index)
    for name, value in params[free].items():
        matrix[tuple(map(tickers.index, name[:-1].split(", ")[1:]))] = value
    return matrix


def dense_gogarch(case, returns, params, mean_params):
    resid = dense.residuals(returns, mean_params)
    scale = dense.scale_of(case, resid)
    unmix = np.eye(len(scale)) - spatial_matrix(params, case.assets)
    shocks = resid / scale @ unmix.T
    driver = resid / scale if case.options.get("driver") == "returns" else shocks
    h = dense.variances(case, params, shocks, driver, dense.intercept(params, case.assets, scale))
    mix = np.diag(scale) @ np.linalg.inv(unmix)
    return resid, [mix @ np.diag(row) @ mix.T for row in h]


def gogarch(name, formula, fit_options=None, columns=7, **options):
    return Case(name, sv.GOGARCH, formula, dense_gogarch, options, fit_options or {}, columns=columns)


CASES = [
    gogarch("gogarch-free", None, columns=3),
    gogarch("gogarch-groups", "sector:by(sector)", arch="by(sector)*sector", garch="by(sector)", driver="returns"),
    gogarch(
        "gogarch-returns-t",
        "market",
        {"joint_mean": True},
        columns=4,
        driver="returns",
        garch="1",
        asym="1",
        dist="t",
        standardize=True,
        presample="lagged",
    ),
]
