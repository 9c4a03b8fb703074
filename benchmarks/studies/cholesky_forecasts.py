"""The comparison in section 5.2 of Dellaportas and Pourahmadi, on five banks with realized covariances.

Every model is estimated on the latest 1,000 days, once a year, and forecasts one day ahead.
"""

import sys
import warnings
from itertools import permutations
from pathlib import Path

import pandas as pd

import strucvol as sv

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import DATA, load

WINDOW, REFIT, LEVEL = 1000, 252, 0.01


def main() -> None:
    warnings.simplefilter("ignore", sv.DegenerateFitWarning)
    returns = load("realized6")[0].drop(columns="SPY")
    realized = pd.read_csv(DATA / "realized6" / "rcov.csv.gz", index_col=0, parse_dates=True)
    realized = realized.loc[:, ~realized.columns.str.contains("SPY")]

    def scores(model: sv.CholeskyGARCH | sv.VEC | sv.EWMA | sv.CCC | sv.OGARCH) -> dict[str, float]:
        run = sv.backtest(model, WINDOW, window=WINDOW, refit=REFIT, realized=realized)
        risk = run.var_backtest(LEVEL, method="t")
        return {
            "MAD": run.averages["mad"],
            "RMSE": run.averages["rmse"],
            "hit rate": risk.hits.mean(),
            "hit p-value": risk.hit_regression.pvalue,
            "portfolio SD": run.min_variance["return"].std(),
            "failed refits": (run.refits["status"] == "failed").sum(),
        }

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
    print(pd.DataFrame({name: scores(model) for name, model in models.items()}).T.round(3).to_string(), flush=True)
    orders = pd.DataFrame([scores(sv.CholeskyGARCH(returns, order=order)) for order in permutations(returns)])
    print(f"\nAll {len(orders)} orders\n{orders.agg(['min', 'median', 'max']).round(3).to_string()}")


if __name__ == "__main__":
    main()
