"""auto_model's fit on 346 stocks beside multiarch's composite DCC, and its time and memory on 2,000 assets."""

import multiarch
from common import load, quietly, report, report_memory, timed

import strucvol as sv

WINDOWS, DATES = ("2000-01-04", "2002-12-31", "2007-12-18"), 1250
LARGE = """
import strucvol as sv
res = sv.auto_model(*sv.datasets.simulated(2000, 1000, rng=0)).fit()
assert res.converged and res.forecast(10).cov(10).notna().all(axis=None)
"""


def main() -> None:
    # First, since a child process inherits the peak memory of its parent.
    report_memory("2,000 assets x 1,000 days, fit and forecast", LARGE, target_mb=2000)
    returns, assets = load("sp500")
    sv.auto_model(returns.iloc[:300, :130], assets).fit()  # loads the kernels
    for start in WINDOWS:
        rows = returns.loc[start:].iloc[:DATES]
        peer = multiarch.DCC(rows, estimator="composite", pairs="adjacent")
        theirs, _ = timed(quietly(lambda peer=peer: peer.fit(se=None)), repeats=1)
        ours, res = timed(lambda rows=rows: sv.auto_model(rows, assets).fit(), repeats=1)
        assert res.converged
        report(f"auto_model from {start}", ours, "multiarch, composite DCC", theirs, target=1)


if __name__ == "__main__":
    main()
