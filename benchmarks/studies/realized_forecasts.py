"""The realized models against EWMA on five banks: one day ahead from 2017, estimated again each year."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import strucvol as sv

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import DATA, load

START, REFIT, DECAY = "2017", 252, 0.94


def smoothed_losses(banks: pd.DataFrame, tickers: pd.Index) -> pd.Series:
    """Return the QLIKE of the same smoothing applied to the realized matrices, which is the harder rival."""
    names = [f"{a}:{b}" if f"{a}:{b}" in banks else f"{b}:{a}" for a in tickers for b in tickers]
    shape = (-1, len(tickers), len(tickers))
    forecasts = banks[names].ewm(alpha=1 - DECAY).mean().shift().loc[START:].to_numpy().reshape(shape)
    outcomes = banks.loc[START:, names].to_numpy().reshape(shape)
    losses = np.linalg.slogdet(forecasts)[1] + np.einsum("tii->t", np.linalg.solve(forecasts, outcomes))
    return pd.Series(losses, banks.loc[START:].index)


def main() -> None:
    returns = load("realized6")[0].drop(columns="SPY")  # whose realized variance is not credible from 2016
    realized = pd.read_csv(DATA / "realized6" / "rcov.csv.gz", index_col=0, parse_dates=True)
    banks = realized.loc[:, ~realized.columns.str.contains("SPY")]
    models = {
        "WishartAR, spatial": sv.WishartAR(banks, "market:by(asset)", arch="by(asset)*market"),
        "WishartAR, diagonal": sv.WishartAR(banks),
        "WishartAR, full": sv.WishartAR(banks, arch="full"),
        "WishartAR, ten scalar lags": sv.WishartAR(banks, "market", arch=["1"] * 10),
        "VectorMEM, spatial": sv.VectorMEM(banks, "1", arch="by(asset) + market"),
        "EWMA of returns": sv.EWMA(returns, decay=DECAY),
    }
    runs = {name: sv.backtest(model, START, refit=REFIT, realized=banks) for name, model in models.items()}
    table = sv.compare(runs).assign(
        failed=pd.Series({k: (r.refits["status"] != "converged").sum() for k, r in runs.items()})
    )
    print(table[["qlike", "rmse", "min_variance_sd", "mcs_pvalue", "failed"]].round(3).to_string())
    rival = smoothed_losses(banks, returns.columns)
    print(f"EWMA of the realized matrices: qlike {rival.mean():.3f} over {len(rival):,} days")


if __name__ == "__main__":
    main()
