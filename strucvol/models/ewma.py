"""EWMA: the exponentially weighted moving average of outer products."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from strucvol._typing import Array
from strucvol.base.estimation import Estimator, StageReport, estimate
from strucvol.base.likelihood import Likelihood, Setup
from strucvol.base.model import VolatilityModel
from strucvol.base.results import Results
from strucvol.engines.matrix.smoothing import LEAST_DECAY, SmoothingLikelihood
from strucvol.exceptions import FormulaError, StrucvolError


class EWMA(VolatilityModel):
    r"""The exponentially weighted moving average of RiskMetrics.

    Parameters
    ----------
    returns : DataFrame
        Dates x tickers, oldest first, in any unit.
    formula : None
        The model has no structure to shape.
    decay : float or "estimate"
        The weight of the previous covariance. A number is held fixed by ``fit``. None is the same as ``"estimate"``.
    presample : {"sample", "backcast"}
        The first covariance is the mean outer product of the residuals, or a decaying mean of the first 75.
    assets, mean, lags, exog, dist, standardize, missing
        As in `SEARCH`. Neither `assets` nor `standardize` changes this model.

    Notes
    -----
    .. math:: H_t = \lambda H_{t-1} + (1 - \lambda) u_{t-1} u_{t-1}'

    Examples
    --------
    >>> import strucvol as sv
    >>> returns, _ = sv.datasets.simulated(6, 500, rng=0)
    >>> sv.EWMA(returns).fit().params.to_dict()
    {'decay': 0.94}
    """

    def __init__(
        self,
        returns: Any,
        formula: None = None,
        *,
        assets: pd.DataFrame | None = None,
        decay: float | str | None = 0.94,
        mean: str = "constant",
        lags: int | None = None,
        exog: Any = None,
        dist: str = "normal",
        presample: str = "sample",
        standardize: bool = False,
        missing: str = "raise",
    ) -> None:
        super().__init__(returns, locals())

    def _build(self, setup: Setup, options: Mapping[str, Any]) -> Likelihood:
        if options["formula"] is not None:
            raise FormulaError(f"EWMA takes no formula, but got {options['formula']!r}. Give a decay as decay=.")
        decay = options["decay"]
        is_number = isinstance(decay, float | np.floating) and LEAST_DECAY <= decay < 1
        if not (is_number or decay is None or (isinstance(decay, str) and decay == "estimate")):
            raise StrucvolError(f"decay={decay!r} must be 'estimate', or from {LEAST_DECAY} to below 1, such as 0.94.")
        self._given = {"decay": decay} if is_number else {}
        return SmoothingLikelihood(setup, options["presample"])

    def _fit(
        self,
        start_params: Any,
        maxiter: int,
        fixed: Mapping[str, float] | None,
        cov_type: str,
        joint_mean: bool,
        estimator: Estimator = estimate,
    ) -> Results:
        if fixed is None or isinstance(fixed, Mapping | pd.Series):
            fixed = self._given | ({} if fixed is None else dict(fixed))
        return super()._fit(start_params, maxiter, fixed, cov_type, joint_mean, _estimate)


def _estimate(
    likelihood: Likelihood, start: Array | None, fixed: Array, maxiter: int
) -> tuple[Array, list[StageReport]]:
    """With a given decay there is usually nothing to estimate, which is no failure to converge."""
    params, reports = estimate(likelihood, start, fixed, maxiter)
    return params, reports or [StageReport("", True, 0, 0, 0.0, [])]
