"""The bias that each rule for missing returns leaves in a DCC model, on simulated data.

Each estimate is compared with the one from the same returns before the gaps were cut, so the bias is that of the rule
and not of the sample's length.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import strucvol as sv

N, NOBS = 6, 1500
OPTIONS = {"arch": "1", "garch": "1"}
TRUTH = {"spatial[equal(market)]": 0.5, "arch[own]": 0.08, "garch[own]": 0.9}
TRUTH |= {"corr_arch[own]": 0.03, "corr_garch[own]": 0.95} | {f"omega[{k}]": 0.02 for k in range(N)}
DYNAMICS = ["arch[own]", "garch[own]", "corr_arch[own]", "corr_garch[own]"]


def patterns(rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Return where the gaps are. They always concern the first three assets."""
    holidays, listings = np.zeros((2, NOBS, N), bool)
    holidays[:, :3] = rng.random((NOBS, 1)) < 0.1
    listings[: NOBS // 2, :2] = listings[-NOBS // 4 :, 2] = True
    return {"a market closed on 10% of dates": holidays, "two late listings, one delisting": listings}


def measures(res: sv.Results) -> pd.Series:
    """Return the dynamics, and the levels of the assets with gaps."""
    cov = res.long_run_cov().to_numpy()
    deviations = np.sqrt(cov.diagonal())
    levels = {
        "median volatility": res.conditional_volatility.iloc[:, :3].where(res.resid.notna()).median().mean(),
        "correlation with the rest": (cov / np.outer(deviations, deviations))[:3, 3:].mean(),
    }
    return pd.concat([pd.Series(levels), res.params[DYNAMICS]])


def main(replications: int = 40) -> None:
    warnings.simplefilter("ignore", sv.StrucvolWarning)
    rng = np.random.default_rng(0)
    truth = sv.DCC(rng.standard_normal((50, N)), "equal(market)", mean="zero", **OPTIONS).fix(TRUTH)
    errors, covered, failed = {}, {}, 0
    for replication in range(replications):
        returns = truth.simulate(NOBS, rng, start="long_run")
        complete = measures(sv.DCC(returns, **OPTIONS).fit())
        for name, gaps in patterns(rng).items():
            for rule in ("marginalize", "zero", "drop"):
                res = sv.DCC(returns.mask(gaps), missing=rule, **OPTIONS).fit()
                errors[name, rule, replication], failed = measures(res) - complete, failed + (not res.converged)
                if rule == "marginalize":
                    covered[name, replication] = (res.params - truth.params)[DYNAMICS].abs() < 1.96 * res.bse[DYNAMICS]
    table = pd.DataFrame(errors).T.groupby(level=[0, 1], sort=False)
    print(f"Mean change from the complete data's estimate; {failed} fits did not converge.")
    print(table.mean().round(4).to_string(), "\n\nIts standard error:")
    print(table.sem().round(4).to_string(), "\n\nCoverage of the truth by marginalize's 95% intervals:")
    print(pd.DataFrame(covered).T.groupby(level=0).mean().to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
