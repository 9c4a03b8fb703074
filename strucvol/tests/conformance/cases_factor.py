from dataclasses import replace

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


INTEGRATED = {
    "forecasts_tend_to_the_long_run": "the recursion has no intercept, so there is no long run",
    "estimates_recover_simulated_truth": "a long simulated path collapses to a singular covariance",
}
EWMA = Case("ewma", sv.EWMA, None, dense_ewma, {"decay": "estimate"}, exempt=INTEGRATED, columns=2)
CASES = [
    EWMA,
    replace(
        EWMA,
        name="ewma-t-joint",
        options={"decay": "estimate", "dist": "t", "presample": "backcast"},
        fit_options={"joint_mean": True},
    ),
    Case("ogarch", sv.OGARCH, None, dense_ogarch, columns=3),
    Case(
        "ogarch-leading",
        sv.OGARCH,
        None,
        dense_ogarch,
        {"components": 1, "standardize": True, "dist": "t", "asym": "by(asset)"},
        {"joint_mean": True},
        columns=3,
    ),
]
