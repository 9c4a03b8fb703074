"""CCC: constant conditional correlation."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from strucvol.base.likelihood import Setup
from strucvol.engines.correlation.forms import make_structure
from strucvol.engines.variance.correlation import Correlation
from strucvol.models._two_step import TwoStepModel


class CCC(TwoStepModel):
    """Constant conditional correlation: GARCH variances, with or without spillovers, and one correlation matrix."""

    def __init__(
        self,
        returns: Any,
        formula: str | None = None,
        *,
        assets: pd.DataFrame | None = None,
        arch: str | Sequence[str] | None = "by(asset)",
        garch: str | Sequence[str] | None = "by(asset)",
        asym: str | Sequence[str] | None = None,
        shrinkage: str | None = None,
        weights: Mapping[str, Any] | None = None,
        intercept: str = "by(asset)",
        variance_exog: Any = None,
        mean: str = "constant",
        lags: int | None = None,
        exog: Any = None,
        dist: str = "normal",
        margin_dist: str = "normal",
        presample: str = "sample",
        standardize: bool = False,
        missing: str = "raise",
    ) -> None:
        super().__init__(returns, locals())

    def _correlation(self, setup: Setup, options: Mapping[str, Any]) -> Correlation:
        return make_structure(options["formula"], setup, shrinkage=options["shrinkage"])
