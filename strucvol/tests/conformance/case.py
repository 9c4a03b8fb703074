"""What a model states in order to join the conformance suite."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd

import strucvol as sv

NOBS = 900


@cache
def sample():
    """Seven assets in unequal groups, one of them alone in its industry, with spillovers and asymmetry."""
    assets = pd.DataFrame(
        {
            "sector": list("XXXXYYY"),
            "industry": list("aabbccd"),
            "size": list("LSLSLSL"),
            "cap": [50.0, 3.0, 41.0, 7.0, 66.0, 5.0, 20.0],
            "leverage": [0.3, 1.1, 0.7, 0.2, 1.9, 0.8, 1.4],
        },
        index=["B", "A", "D", "C", "G", "E", "F"],
    )
    rng = np.random.default_rng(7)
    noise = pd.DataFrame(rng.standard_normal((50, 7)), columns=assets.index)
    options = {"arch": "1 + sector", "garch": "1", "asym": "1", "mean": "zero", "dist": "t"}
    model = sv.SEARCH(noise, "market + sector", assets=assets, **options)
    truth = [0.3, 0.25, *np.linspace(0.06, 0.16, 7), 0.09, 0.04, 0.06, 0.76, 10.0]
    returns = model.fix(truth).simulate(NOBS + 20, rng, start="long_run") + 0.05
    return returns.set_axis(pd.bdate_range("2010-01-04", periods=len(returns))), assets


@dataclass(frozen=True, eq=False)
class Case:
    """One specification.

    `dense(case, returns, params, mean_params)` is the model in plain NumPy, written from its equations and the
    parameters' names. It returns the residuals and one covariance matrix per date. `exempt` maps the name of a check
    to the reason, from the model's own definition, why it cannot hold.
    """

    name: str
    model: type
    formula: str | None
    dense: Callable
    options: dict = field(default_factory=dict)
    fit_options: dict = field(default_factory=dict)
    exempt: dict = field(default_factory=dict)
    columns: int = 7

    @property
    def returns(self):
        return sample()[0].iloc[:NOBS, : self.columns]

    @property
    def later(self):
        return sample()[0].iloc[NOBS:, : self.columns]

    @property
    def assets(self):
        return sample()[1].iloc[: self.columns]

    def build(self, returns):
        return self.model(returns, self.formula, assets=self.assets, **self.options)

    def fit(self, returns):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sv.DegenerateFitWarning)
            return self.build(returns).fit(**self.fit_options)
