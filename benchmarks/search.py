"""Per-asset SEARCH on 346 stocks beside arch's separate fits, and the memory that 2,000 assets take."""

from arch import arch_model
from common import load, quietly, report, report_memory, timed

import strucvol as sv

FORMULA = "(market + sector + industry):by(asset)"
LARGE = f"""
import warnings
import strucvol as sv
warnings.simplefilter("ignore", sv.DegenerateFitWarning)
res = sv.SEARCH.from_formula({FORMULA!r}, *sv.datasets.simulated(2000, 1000, rng=0)).fit()
forecast = res.forecast(10)
assert res.converged and forecast.variance.notna().all(axis=None) and forecast.cov(10).shape == (2000, 2000)
"""


def main() -> None:
    report_memory("2,000 assets x 1,000 days, fit and forecast", LARGE)
    returns, assets = load("sp500")
    theirs, _ = timed(quietly(lambda: [arch_model(returns[ticker]).fit(disp="off") for ticker in returns]))
    fits: list[sv.Results] = []
    ours, _ = timed(lambda: fits.append(sv.SEARCH.from_formula(FORMULA, returns, assets).fit()))
    assert all(fit.converged for fit in fits)
    report(f"SEARCH, {len(fits[0].params):,} parameters", ours, "arch, 346 fits", theirs, target=5)
    errors, _ = timed(lambda: fits.pop().bse)
    report("Its sandwich errors", errors, "arch, 346 fits", theirs, target=1)


if __name__ == "__main__":
    main()
