"""auto_model out of sample against DCC with nonlinear shrinkage, on random subsets of sp500 and on dji30."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import strucvol as sv

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import load

TRAIN, TEST, DRAWS = 1250, 500, 8


def contest(name: str, returns: pd.DataFrame, assets: pd.DataFrame) -> dict:
    """Fit on the first rows, and forecast the rest one day ahead with the parameters fixed."""
    warnings.simplefilter("ignore", sv.StrucvolWarning)
    scores = []
    for model in (sv.auto_model(returns[:TRAIN], assets), sv.DCC(returns[:TRAIN], shrinkage="nonlinear")):
        res = model.fit().append(returns[TRAIN:])
        covs = np.array([cov for _, cov in res.iter_cov(returns.index[TRAIN])])
        shocks = res.resid.to_numpy()[TRAIN:]
        solved, weights = np.linalg.solve(covs, np.stack([shocks, np.ones_like(shocks)], axis=2)).transpose(2, 0, 1)
        log_score = -0.5 * (np.linalg.slogdet(covs)[1] + (shocks * solved).sum(axis=1)).mean() / shocks.shape[1]
        risk = ((weights * shocks).sum(axis=1) / weights.sum(axis=1)).std()
        scores.append((log_score, risk, res.converged))
    ours, rival = scores
    return {"panel": name, "lead": ours[0] - rival[0], "risk": ours[1] / rival[1], "converged": ours[2]}


def main() -> None:
    rng, tasks = np.random.default_rng(2026), []
    returns, assets = load("sp500")
    for n in (5, 15, 50):
        for first in rng.integers(len(returns) - TRAIN - TEST, size=DRAWS):
            columns = rng.choice(returns.columns, n, replace=False)
            tasks.append((f"sp500, {n} stocks", returns.iloc[first : first + TRAIN + TEST][columns], assets))
    returns, assets = load("dji30")
    tasks += [
        ("dji30", returns.iloc[k : k + TRAIN + TEST], assets) for k in range(0, len(returns) - TRAIN - TEST, TEST)
    ]
    table = pd.DataFrame(Parallel(-1)(delayed(contest)(*task) for task in tasks)).groupby("panel", sort=False)
    print(table.agg({"lead": ["count", "mean", "min"], "risk": ["mean", "max"], "converged": "sum"}).round(3))


if __name__ == "__main__":
    main()
