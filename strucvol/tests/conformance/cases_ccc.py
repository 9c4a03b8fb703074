import numpy as np

from strucvol.models.ccc import CCC
from strucvol.tests.conformance import dense
from strucvol.tests.conformance.case import Case


def free(params, option, assets):
    matrix, tickers = np.eye(len(assets)), list(assets.index)
    for _, pair, value in dense.entries(params, option):
        i, j = map(tickers.index, pair.split(":"))
        matrix[i, j] = matrix[j, i] = value
    return matrix


def dense_ccc(case, returns, params, mean_params):
    resid = dense.residuals(returns, mean_params)
    scale = dense.scale_of(case, resid)
    h = dense.variances(case, params, resid / scale, resid / scale, dense.intercept(params, case.assets, scale))
    correlation = free(params, "corr", case.assets)
    return resid, [correlation * np.outer(row, row) for row in np.sqrt(h) * scale]


def ccc(name, formula, fit_options=None, columns=7, **options):
    return Case(name, CCC, formula, dense_ccc, options, fit_options or {}, columns=columns)


CASES = [
    ccc("ccc", None, columns=4),
    ccc("ccc-one-asset", None, columns=1),
    ccc("ccc-joint-t", "full", {"method": "joint"}, columns=3, dist="t", arch="1 + market", garch="1"),
    ccc("ccc-t-margins", None, {"joint_mean": True}, columns=3, dist="t", margin_dist="t"),
]
