"""The pure variance rows of table 1 in Hecq, Laurent and Palm, and the size of the bootstrap test.

The data follow ``H = I + G' u u' G`` with one factor: G is sqrt(0.7) times the projection on a random direction. The
paper does not fully state its intercept, nor the offset of its logarithms. The intercept here is the identity, and
the offset is our default and then ten times that, since the power rises with it.
"""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import strucvol as sv
from strucvol.inference.canonical import canonical, rank_statistics

REPLICATIONS, BURN, LEVEL = 1000, 50, 0.05
COLUMNS = ["size, levels", "power, levels", "size, logs", "power, logs"]
PUBLISHED = pd.DataFrame(
    [
        [14.5, 99.9, 4.6, 99.2],
        [17.8, 100, 6.3, 100],
        [20.9, 100, 5.3, 100],
        [30.9, 99.9, 3.4, 80.9],
        [38.0, 100, 4.0, 99.3],
        [48.4, 100, 6.8, 100],
        [41.6, 91.3, 3.5, 37.9],
        [45.5, 99.4, 3.9, 59.5],
        [57.0, 100, 4.3, 88.2],
    ],
    pd.MultiIndex.from_product([[2, 5, 15], [500, 1000, 2000]], names=["n", "T"]),
    COLUMNS,
)


def simulate(n: int, nobs: int, rng: np.random.Generator) -> np.ndarray:
    direction = rng.standard_normal(n)
    direction /= np.linalg.norm(direction)
    noise, factor, path = rng.standard_normal((BURN + nobs, n)), 0.0, []
    along = noise @ direction
    for shock in along.tolist():
        factor = shock * (1 + 0.7 * factor**2) ** 0.5
        path.append(factor)
    return (noise + np.outer(np.array(path) - along, direction))[BURN:]


def pvalues(returns: np.ndarray, log: bool, share: float = 1e-4) -> np.ndarray:
    """Return the last two p-values of the test, without the checks and tables that take most of a small one's time."""
    squares, n = (returns - returns.mean(axis=0)) ** 2, returns.shape[1]
    series = np.log(squares + share * squares.mean(axis=0)) if log else squares
    correlations = canonical(*(x - x.mean(axis=0) for x in (series[1:], series[:-1]))).correlations
    return special.chdtrc(np.array([n - 1, n]) ** 2, rank_statistics(correlations**2, len(series) - 1)[-2:])


def public_pvalues(returns: np.ndarray, log: bool, **options: Any) -> np.ndarray:
    return sv.common_volatility_test(returns, 1, log=log, **options).table["pvalue"].to_numpy()[-2:]


def rejections(tests: list[Callable], n: int, nobs: int, replications: int, rng: np.random.Generator) -> np.ndarray:
    """Return each test's percentages of samples that reject one factor, which is true, and no factor."""
    samples = (simulate(n, nobs, rng) for _ in range(replications))
    return 100 * np.mean([np.concatenate([test(x) for test in tests]) <= LEVEL for x in samples], axis=0)


def published_table() -> None:
    rng = np.random.default_rng(0)
    for cell, log in product(PUBLISHED.index, (False, True)):
        returns = simulate(*cell, rng)
        assert np.allclose(pvalues(returns, log), public_pvalues(returns, log))
    tests = [partial(pvalues, log=False), partial(pvalues, log=True), partial(pvalues, log=True, share=1e-3)]
    published = PUBLISHED.join(PUBLISHED.iloc[:, 2:].add_suffix(" 1e-3"))
    rows = [rejections(tests, *cell, REPLICATIONS, np.random.default_rng(cell)) for cell in published.index]
    ours = pd.DataFrame(rows, published.index, published.columns)
    pooled = (ours + published) / 2
    errors = ((ours - published) / np.sqrt(pooled * (100 - pooled) * (1 / REPLICATIONS + 1 / 1000))).fillna(0)
    print("Rejections in percent, with the published ones in brackets")
    print((ours.map("{:.1f}".format) + published.map(" ({:.1f})".format)).to_string())
    print(f"\nDifferences in standard errors of both simulations\n{errors.round(1).to_string()}", flush=True)


def bootstrap_table() -> None:
    rng, cells = np.random.default_rng(1), [(2, 500), (5, 500)]
    tests = [partial(public_pvalues, log=log, bootstrap=99, rng=rng) for log in (False, True)]
    rows = [rejections(tests, *cell, 400, rng) for cell in cells]
    print(f"\nWith 99 bootstrap samples, in 400 replications\n{pd.DataFrame(rows, cells, COLUMNS).round(1)}")


if __name__ == "__main__":
    published_table()
    bootstrap_table()
