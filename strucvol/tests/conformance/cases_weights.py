"""Orderings, covariates, the user's matrices and factor dynamics, against matrices built entry by entry."""

from functools import partial

import numpy as np
import pandas as pd

import strucvol as sv
from strucvol.tests.conformance import dense, dense_weights
from strucvol.tests.conformance.case import Case

TICKERS = list("ABCDEFG")
SUPPLY = pd.DataFrame(np.triu(np.random.default_rng(1).random((7, 7)), 1).round(1), index=TICKERS, columns=TICKERS)


def matrix_of(term, assets):
    cap, sector = assets["cap"], assets["sector"]
    builders = {
        "ordered(cap):sector": lambda: dense_weights.ordered(cap, sector),
        "ordered(cap, lag=2, side='larger')": lambda: dense_weights.ordered(cap, lag=2, sides=[1]),
        "knn(cap, leverage, k=2)": lambda: dense_weights.knn(assets[["cap", "leverage"]], 2),
        "supply": lambda: dense_weights.normalised(SUPPLY.loc[assets.index, assets.index].to_numpy()),
        "mean(sector)": lambda: dense_weights.mean(sector, cap * 0 + 1),
        "mean(market, weights=cap)": lambda: dense_weights.mean(cap * 0, cap),
    }
    return builders[term]() if term in builders else dense.weights(term, assets)


def dense_search(case, returns, params, mean_params):
    matrix, resid = partial(dense.matrix, weights=matrix_of), dense.residuals(returns, mean_params)
    unmix = np.eye(case.columns) - matrix(params, "spatial", case.assets)
    shocks, mix = resid @ unmix.T, np.linalg.inv(unmix)
    h = dense.variances(case, params, shocks, shocks, dense.intercept(params, case.assets, 1), matrix)
    return resid, [mix @ np.diag(row) @ mix.T for row in h]


def search(name, formula, **options):
    return Case(name, sv.SEARCH, formula, dense_search, options)


CASES = [
    search(
        "search-ordered-lags",
        "market + sector",
        arch=["by(sector)*ordered(cap):sector", "0 + ordered(cap, lag=2, side='larger')"],
        garch="1",
    ),
    search("search-knn-supplied", "market + knn(cap, leverage, k=2) + supply", weights={"supply": SUPPLY}, garch="1"),
    search(
        "search-factors",
        "market + sector",
        arch="0 + mean(sector):by(sector) + mean(market, weights=cap)",
        garch="1",
    ),
]
