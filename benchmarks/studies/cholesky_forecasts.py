"""The comparison in section 5.2 of Dellaportas and Pourahmadi, on five banks with realized covariances.

Every model is estimated on the latest 1,000 days, once a year, and forecasts one day ahead.
"""

import sys
import warnings
from itertools import permutations
from pathlib import Path
from typing import Any

import pandas as pd

import strucvol as sv

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import DATA, load

WINDOW, REFIT, LEVEL = 1000, 252, 0.01


def scores(run: sv.Backtest, dates: pd.Index) -> dict[str, float]:
    losses, var = run.losses.loc[dates], run.value_at_risk(LEVEL, method="t")
    risk = sv.var_backtest(run.portfolio["return"][dates], var[dates], LEVEL)
    return {
        "MAD": losses["mad"].mean(),
        "RMSE": losses["mse"].mean() ** 0.5,
        "hit rate": risk.hits.mean(),
        "hit p-value": risk.hit_regression.pvalue,
        "portfolio SD": run.min_variance["return"][dates].std(),
        "failed refits": (run.refits["status"] == "failed").sum(),
    }


def load_banks() -> tuple[pd.DataFrame, pd.DataFrame]:
    returns = load("realized6")[0].drop(columns="SPY")
    realized = pd.read_csv(DATA / "realized6" / "rcov.csv.gz", index_col=0, parse_dates=True)
    return returns, realized.loc[:, ~realized.columns.str.contains("SPY")]


def compare_models(returns: pd.DataFrame, realized: pd.DataFrame) -> None:
    def backtest(model: sv.CholeskyGARCH | sv.VEC | sv.EWMA | sv.CCC | sv.OGARCH) -> sv.Backtest:
        return sv.backtest(model, WINDOW, window=WINDOW, refit=REFIT, realized=realized)

    models = {
        "Cholesky, by variance": sv.CholeskyGARCH(returns),
        "Cholesky, searched order": sv.CholeskyGARCH(returns, order="search"),
        "Cholesky, standardised": sv.CholeskyGARCH(returns, on="standardized"),
        "Cholesky, moving": sv.CholeskyGARCH(returns, moving=True),
        "Diagonal VEC": sv.VEC(returns, arch="by(pair)", garch="by(pair)"),
        "Matrix-diagonal": sv.VEC(returns, dynamics="matrix-diagonal"),
        "EWMA, estimated decay": sv.EWMA(returns, decay="estimate"),
        "CCC": sv.CCC(returns),
        "Orthogonal GARCH": sv.OGARCH(returns),
    }
    variances = realized[[f"{ticker}:{ticker}" for ticker in returns]].iloc[WINDOW:]
    share = variances.mean(axis=None) / (returns.iloc[WINDOW:] ** 2).mean(axis=None)
    print(f"{len(variances):,} forecasts. Realized variances are on average {share:.2f} of the squared returns.")
    runs = {name: backtest(model) for name, model in models.items()}
    # A model that gives no valid covariance in a crisis must not be spared the hardest dates.
    valid = pd.DataFrame({name: run.losses["mad"].notna() for name, run in runs.items()})
    print(f"Dates without a valid forecast: {(~valid).sum()[lambda counts: counts > 0].to_dict()}")
    for names, dates in ((valid.columns[valid.all()], valid.index), (valid.columns, valid.index[valid.all(axis=1)])):
        table = pd.DataFrame({name: scores(runs[name], dates) for name in names}).T
        print(f"\nOn {len(dates):,} dates\n{table.round(3).to_string()}", flush=True)


def compare_orders(returns: pd.DataFrame, realized: pd.DataFrame) -> None:
    """Score every order on the paper's span: days 1,001 to 1,224, after one fit."""
    returns = returns.iloc[: WINDOW + 224]

    def score(order: Any) -> dict[str, float]:
        run = sv.backtest(sv.CholeskyGARCH(returns, order=order), WINDOW, refit=None, realized=realized)
        return scores(run, run.losses.index)

    table = pd.DataFrame(map(score, permutations(returns))).agg(["min", "median", "max"])
    table.loc["by variance"] = score("variance")
    print(f"\nAll orders, on the first 224 dates\n{table.round(3).to_string()}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sv.DegenerateFitWarning)
    compare_models(*load_banks())
    compare_orders(*load_banks())
