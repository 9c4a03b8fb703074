"""Are DCC's errors and score tests right under each criterion? Usage: dcc_criteria.py [replications]."""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import strucvol as sv

N, NOBS, NU = 6, 1500, 7.0
SHARED = {"arch": "1", "garch": "1"}
TRUTH = pd.Series({"corr_arch[own]": 0.03, "corr_garch[own]": 0.93})
CRITERIA = {
    "full": {},
    "subset": {"every": 2},
    "pairs": {"likelihood": "pairs"},
    "blocks": {"block_size": 3},
}


def replicate(seed: int) -> list[dict[str, float | str]]:
    """Draw a corrected DCC with t shocks, whose target is its sample moment's limit, and fit it by normal QML."""
    warnings.simplefilter("ignore", sv.StrucvolWarning)
    rng = np.random.default_rng(0)
    levels = pd.DataFrame(rng.standard_normal((500, N)) + 0.7 * rng.standard_normal((500, 1))).add_prefix("S")
    assets = pd.DataFrame({"sector": ["X", "Y"] * (N // 2)}, index=levels.columns)
    source = sv.DCC(levels, corrected=True, dist="t", **SHARED).fix([*[0.1] * N, 0.07, 0.88, *TRUTH, NU])
    returns, rows = source.simulate(NOBS, rng=seed, start="long_run"), []
    for name, options in CRITERIA.items():
        res = sv.DCC(returns, assets=assets, corrected=True, **SHARED, **options).fit()
        errors, bse = res.params[TRUTH.index] - TRUTH, res.bse[TRUTH.index]
        rows.append(
            {
                "criterion": name,
                "converged": res.converged,
                **dict(zip(("bias a", "bias b"), errors, strict=True)),
                **dict(zip(("cover a", "cover b"), errors.abs() < 1.96 * bse, strict=True)),
                "size, homogeneity": res.lm_test(corr_arch="by(sector)").pvalue < 0.05,
                "size, spillovers": res.test_search_effects().pvalue < 0.05,
            }
        )
    return rows


def main() -> None:
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    draws = Parallel(n_jobs=-1)(delayed(replicate)(seed) for seed in range(count))
    table = pd.DataFrame([row for rows in draws for row in rows]).groupby("criterion", sort=False).mean()
    print(f"{N} assets, {NOBS:,} dates, t({NU:g}) shocks, {count} replications")
    print(table.round(4).to_string())


if __name__ == "__main__":
    main()
