"""The true models of the Monte Carlo study, each with its tests and the departures that they should find."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import strucvol as sv

NOBS, NU = 1500, 7.0
ASSETS = pd.DataFrame({"sector": list("XXXYYY"), "pair": list("pqrpst")}, index=list("ABCDEF"))
# A model needs data before it can simulate. These give the DCC its target, a correlation of one third.
_NOISE = np.random.default_rng(0).standard_normal((5000, 7))
_LEVELS = pd.DataFrame((_NOISE[:, 1:] + 0.7 * _NOISE[:, :1]) / 1.22, columns=ASSETS.index)


@dataclass(frozen=True)
class Alternative:
    """The options of a larger model, and the values in which it departs from the truth when power is measured.

    A `source` holds the options of another model to draw those samples from.
    """

    options: Mapping[str, Any]
    departure: Mapping[str, float]
    source: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Design:
    """A model and its true values. `omega` stands for every ``omega[...]``, and a value left out is zero."""

    model: type
    options: Mapping[str, Any]
    truth: Mapping[str, float]
    tests: Mapping[str, Alternative]
    replications: int = 500
    needs_true_dist: bool = False
    assets: pd.DataFrame = field(default_factory=lambda: ASSETS)

    def build(self, returns: pd.DataFrame, dist: str, **changes: Any) -> Any:
        """Return the model on some returns."""
        return self.model(returns[self.assets.index], assets=self.assets, dist=dist, **{**self.options, **changes})

    def values(self, names: list[str], departure: Mapping[str, float]) -> pd.Series:
        """Return the true value of each parameter."""
        known = {"nu": NU, **self.truth, **departure}
        spellings = [(name, name.split(",")[0] + "]", name.split("[")[0]) for name in names]
        return pd.Series([next((known[s] for s in each if s in known), 0.0) for each in spellings], names)

    def draw(self, dist: str, alternative: Alternative | None, count: int, seed: list[int]) -> list[pd.DataFrame]:
        """Return samples from the truth, or from an alternative."""
        alternative = alternative or Alternative({}, {})
        model = self.build(_LEVELS, dist, mean="zero", **(alternative.source or alternative.options))
        source = model.fix(self.values(model.param_names, alternative.departure))
        paths = source.simulate(NOBS, np.random.default_rng(seed), paths=count, start="long_run")
        return [paths.loc[path] for path in range(count)]

    def fit(self, returns: pd.DataFrame, dist: str) -> sv.Results:
        """Fit by normal quasi-likelihood if that is consistent. Starting at the truth saves most of the time."""
        model = self.build(returns, dist if self.needs_true_dist else "normal")
        return model.fit(self.values(model.param_names, {}))


_SHARED = {"arch": "1", "garch": "1"}
_GARCH = {"omega": 0.05, "arch[own]": 0.08, "garch[own]": 0.87}
_SAR = {"spatial[market]": 0.3, "spatial[sector]": 0.2}
_OWN_DYNAMICS = Alternative({"arch": "by(asset)", "garch": "by(asset)"}, {"arch[own, A]": 0.03, "arch[own, D]": 0.11})
_SPILLOVER = Alternative({"arch": "1 + sector"}, {"arch[sector]": 0.015})
_ASYMMETRY = Alternative({"asym": "1"}, {"asym[own]": 0.04, "arch[own]": 0.06})
_HOMOGENEITY = Alternative(
    {"formula": "(market + sector):by(asset)", **_OWN_DYNAMICS.options}, {"spatial[market, A]": 0.5}
)
_BLOCKS = Alternative(
    {"phi": "by(asset)", "corr": "full", "corr_eta": "full"},
    {"phi[own, A]": 0.9}
    | {f"corr[full, {pair}]": 0.3 for pair in ("A:D", "A:E", "B:D", "B:E")}
    | {f"corr_eta[full, {pair}]": 0.3 for pair in ("A:D", "A:E", "B:D", "B:E")},
)

DESIGNS = {
    "SEARCH": Design(
        sv.SEARCH,
        {"formula": "market + sector", **_SHARED},
        _GARCH | _SAR,
        {"homogeneity": _HOMOGENEITY, "spillover": _SPILLOVER, "asymmetry": _ASYMMETRY},
    ),
    "Separate GARCH": Design(
        sv.SEARCH,
        {"formula": "1"},
        _GARCH,
        {"SEARCH effects": Alternative({"formula": "sector", "arch": "by(asset) + sector"}, {"spatial[sector]": 0.03})},
    ),
    "GO-GARCH": Design(
        sv.GOGARCH,
        {"formula": "sector", "driver": "returns", **_SHARED},
        _GARCH | {"spatial[sector]": 0.3, "arch[own]": 0.07},
        {
            "free rotation": Alternative({"formula": "sector + full"}, {"spatial[full, A, D]": 0.12}),
            "spillover": _SPILLOVER,
        },
    ),
    "CCC": Design(
        sv.CCC,
        {"formula": "market + sector", **_SHARED},
        _GARCH | {"spatial[market]": 0.45, "spatial[sector]": 0.3, "spatial_sd": 1.0},
        {
            "free correlations": Alternative(
                {"formula": "full"}, {"spatial[pair]": 0.03}, source={"formula": "market + sector + pair"}
            ),
            "spillover": _SPILLOVER,
        },
    ),
    "DCC": Design(
        sv.DCC,
        _SHARED,
        _GARCH | {"corr_arch[own]": 0.03, "corr_garch[own]": 0.93},
        {
            "dynamics by sector": Alternative({"corr_arch": "by(sector)"}, {"corr_arch[own, X]": 0.018}),
            "spillover": Alternative({"corr_arch": "1 + sector"}, {"corr_arch[sector]": 0.01}),
        },
    ),
    "BEKK": Design(
        sv.BEKK,
        {"formula": "market", **_SHARED},
        {"omega": 0.03, "spatial[market]": 0.4, "arch[own]": 0.2, "garch[own]": 0.96},
        {
            "A per asset": Alternative({"arch": "by(asset)"}, {"arch[own, A]": 0.16}),
            "spillover": Alternative({"arch": "1 + sector"}, {"arch[sector]": 0.015}),
        },
    ),
    "Cholesky": Design(
        sv.CholeskyGARCH,
        {"formula": "toeplitz(lags=2)", "order": list(ASSETS.index), **_SHARED},
        _GARCH | {"spatial[toeplitz, 1]": 0.3, "spatial[toeplitz, 2]": 0.2},
        {
            "free coefficients": Alternative({"formula": "toeplitz(lags=2) + full"}, {"spatial[full, F, A]": 0.1}),
            "GARCH per asset": _OWN_DYNAMICS,
        },
    ),
    # A normal fit would take fat tails for volatility. The default method falls back on Laplace's at this size.
    "Block MSV": Design(
        sv.BlockMSV,
        {"formula": "sector", "corr": "equal", "method": "laplace"},
        {"sigma": 1.0, "corr": 0.5, "corr[X:Y]": 0.3, "phi": 0.96, "sigma_eta": 0.2}
        | {"corr_eta": 0.6, "corr_eta[X:Y]": 0.3},
        {"blocks": _BLOCKS},
        replications=200,
        needs_true_dist=True,
        assets=ASSETS.loc[list("ABDE")],
    ),
    # With correlations this low, V is hardly identified. The results must say so.
    "CCC, weak V": Design(sv.CCC, {"formula": "market + sector", **_SHARED}, _GARCH | _SAR | {"spatial_sd": 1.0}, {}),
}
