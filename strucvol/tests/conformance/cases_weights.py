"""Every kind of weight, fixed, dated and estimated, against matrices built entry by entry."""

from functools import cache, partial

import numpy as np
import pandas as pd

import strucvol as sv
from strucvol.tests.conformance import dense, dense_weights
from strucvol.tests.conformance.case import Case, sample

TICKERS = list("ABCDEFG")
SUPPLY = pd.DataFrame(np.triu(np.random.default_rng(1).random((7, 7)), 1).round(1), index=TICKERS, columns=TICKERS)


def history(step):
    """A covariate and a matrix on every `step`-th date. Both go on past the sample."""
    rng, dates = np.random.default_rng(step), sample()[0].index[::step]
    covariate = pd.DataFrame(rng.standard_normal((len(dates), 7)).cumsum(axis=0), dates, TICKERS)
    return covariate, {date: pd.DataFrame(rng.random((7, 7)) ** 4, TICKERS, TICKERS) for date in dates}


def known_before(entries, date, tickers):
    """The latest entry dated before `date`, or None."""
    earlier = [day for day in (entries if isinstance(entries, dict) else entries.index) if day < date]
    if not earlier:
        return None
    return (
        entries[earlier[-1]].loc[tickers, tickers] if isinstance(entries, dict) else entries.loc[earlier[-1], tickers]
    )


def matrix_of(term, assets, params, now):
    """`now` holds the entries of weights= that apply on the date."""
    cap, sector = assets["cap"], assets["sector"]
    if any(name in term and entry is None for name, entry in now.items()):
        return np.zeros((len(assets),) * 2)
    r, s = (params.get(f"weights[{term}, {key}]") for key in "rs")
    builders = {
        "ordered(cap):sector": lambda: dense_weights.ordered(cap, sector),
        "ordered(cap, lag=2, side='larger')": lambda: dense_weights.ordered(cap, lag=2, sides=[1]),
        "knn(cap, leverage, k=2)": lambda: dense_weights.knn(assets[["cap", "leverage"]], 2),
        "supply": lambda: dense_weights.normalised(SUPPLY.loc[assets.index, assets.index].to_numpy()),
        "mean(sector)": lambda: dense_weights.mean(sector, cap * 0 + 1),
        "mean(market, weights=cap)": lambda: dense_weights.mean(cap * 0, cap),
        "trade": lambda: dense_weights.normalised(now["trade"]),
        "knn(momentum, k=2)": lambda: dense_weights.knn(now["momentum"].to_frame(), 2),
        KERNEL: lambda: dense_weights.kernel(assets[["place"]], r, s),
    }
    return builders[term]() if term in builders else dense.weights(term, assets)


def dense_search(case, returns, params, mean_params):
    """SEARCH with every matrix looked up date by date."""
    resid, assets = dense.residuals(returns, mean_params), case.assets
    dated = {name: entry for name, entry in case.options.get("weights", {}).items() if entry is not SUPPLY}

    @cache
    def matrices(date):
        now = {name: known_before(entries, date, assets.index) for name, entries in dated.items()}
        weights = partial(matrix_of, params=params, now=now)
        return [dense.matrix(params, option, assets, weights) for option in ("spatial", "arch", "arch2", "garch")]

    changes = [date for entries in dated.values() for date in getattr(entries, "index", entries)]
    latest = [max([day for day in changes if day < date], default=None) for date in returns.index]
    by_date = [matrices(returns.index[0] if day is None else day + pd.Timedelta("1h")) for day in latest]
    unmix = np.eye(len(assets)) - np.array([S for S, *_ in by_date])
    shocks = np.einsum("tij,tj->ti", unmix, resid)
    level, omega = (shocks**2).mean(axis=0), dense.intercept(params, assets, 1)
    squares, h = np.vstack([level, shocks**2]), [level]
    for t, (_, A, A2, B) in enumerate(by_date[1:], start=1):
        h.append(omega + A @ squares[t] + A2 @ squares[t - 1] + B @ h[-1])
    roots = np.linalg.inv(unmix) * np.sqrt(h)[:, None]
    return resid, roots @ roots.swapaxes(1, 2)


class WeightsCase(Case):
    @property
    def assets(self):
        # Near in `place` are those of one sector, so that a kernel's shape shows in the sample.
        return super().assets.assign(place=[0, 0.1, 0.25, 0.4, 0.75, 0.9, 1])

    def build(self, returns):
        options = dict(self.options)
        if not isinstance(returns.index, pd.DatetimeIndex) and "supply" not in options.get("weights", ["supply"]):
            # Simulated rows have the last weights of the sample throughout.
            end = self.later.index[0]
            last = {name: known_before(entries, end, TICKERS) for name, entries in options["weights"].items()}
            options["weights"] = {k: {0: v} if v.ndim == 2 else v.to_frame(0).T for k, v in last.items()}
        return self.model(returns, self.formula, assets=self.assets, **options)


def search(name, formula, fit_options=None, **options):
    return WeightsCase(name, sv.SEARCH, formula, dense_search, options, fit_options or {})


KERNEL = "kernel(place, r=2, s=2, estimate='both')"
DATED = {"momentum": history(60)[0], "trade": history(41)[1]}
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
    search(
        "search-dated", "market + sector + trade:by(asset)", arch="1 + knn(momentum, k=2)", garch="1", weights=DATED
    ),
    search("search-kernel", KERNEL, {"joint_mean": True}, arch=f"1 + {KERNEL}", garch="1"),
]
