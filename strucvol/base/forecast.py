"""Forecasts of returns, their covariances and a portfolio's risk."""

from collections.abc import Callable, Mapping
from functools import cached_property
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from strucvol._typing import Array
from strucvol.base.paths import CovariancePath
from strucvol.exceptions import DataError, StrucvolError, check_count, listing


def portfolio_weights(weights: Any, tickers: pd.Index) -> Array:
    """Align a portfolio with the model's assets. By ticker, those left out have no weight."""
    if isinstance(weights, Mapping | pd.Series):
        named = pd.Series(weights)
        strangers = named.index[~named.index.isin(tickers) | named.index.duplicated()]
        if len(strangers):
            raise DataError(f"The weights name {listing(strangers)}, unknown or repeated. Name each ticker once.")
        weights = named.reindex(tickers, fill_value=0.0)
    try:
        vector = np.array(weights, dtype=float)
    except (TypeError, ValueError):
        raise DataError("The weights must be numbers: one per asset, or a Series or dict by ticker.") from None
    if vector.shape != (len(tickers),):
        raise DataError(f"The weights have shape {vector.shape}. Give {len(tickers)} numbers, or a Series by ticker.")
    if not np.isfinite(vector).all():
        raise DataError(f"The weight of {listing(tickers[~np.isfinite(vector)])} is not finite. Give a number.")
    return vector


def to_correlation(cov: Array) -> Array:
    """Scale a covariance matrix to a unit diagonal."""
    deviations = np.sqrt(np.diag(cov))
    corr = cov / np.outer(deviations, deviations)
    np.fill_diagonal(corr, 1.0)
    return corr


class Forecast:
    """The distribution of each of the next returns, given the sample. Steps count from 1.

    Everything refers to the return of one date, not to the sum up to it. With an AR or VAR mean, variances include
    what the shocks of the steps between add through the mean.

    Attributes
    ----------
    steps : int
        The horizon.
    mean : DataFrame
        Expected returns, steps x tickers.
    """

    def __init__(
        self,
        mean: pd.DataFrame,
        shocks: CovariancePath,
        responses: list[Array],
        tail: Callable[[float], tuple[float, float]],
    ) -> None:
        self.mean, self.steps = mean, len(mean)
        self._shocks, self._responses, self._tail = shocks, responses, tail
        self._tickers = mean.columns

    @cached_property
    def variance(self) -> pd.DataFrame:
        """Variances, steps x tickers."""
        own = self._shocks.variances()
        total = own.copy()
        for lag, response in enumerate(self._responses, start=1):
            total[lag:] += (own * response**2 if response.ndim == 1 else self._shocks.mixed_variances(response))[:-lag]
        return pd.DataFrame(total, index=self.mean.index, columns=self._tickers)

    def cov(self, step: int = 1) -> pd.DataFrame:
        """Return the covariance matrix of one step's returns."""
        check_count("step", step)
        if step > self.steps:
            raise StrucvolError(f"step={step} is past this forecast's {self.steps} steps. Call forecast({step}).")
        responses = self._responses[: step - 1]
        matrices = self._shocks.matrices(step - 1 - len(responses))
        total = np.zeros((len(self._tickers),) * 2)
        for response, matrix in zip(reversed(responses), matrices, strict=False):
            total += matrix * np.outer(response, response) if response.ndim == 1 else response @ matrix @ response.T
        total += next(matrices)
        return pd.DataFrame((total + total.T) / 2, index=self._tickers, columns=self._tickers)

    def corr(self, step: int = 1) -> pd.DataFrame:
        """Return the correlation matrix of one step's returns."""
        return pd.DataFrame(to_correlation(self.cov(step).to_numpy()), index=self._tickers, columns=self._tickers)

    def portfolio_variance(self, w: Any) -> pd.Series:
        """Return the variance of a portfolio's return at each step.

        Parameters
        ----------
        w : array_like, Series or dict
            Weights in the order of the columns, or by ticker; tickers left out have no weight.
        """
        weights = portfolio_weights(w, self._tickers)
        total = self._shocks.bilinear(weights, weights)
        for lag, response in enumerate(self._responses, start=1):
            exposure = weights * response if response.ndim == 1 else weights @ response
            total[lag:] += self._shocks.bilinear(exposure, exposure)[:-lag]
        return pd.Series(total, index=self.mean.index, name="variance")

    def value_at_risk(self, w: Any, level: float = 0.01) -> pd.Series:
        """Return the loss that a portfolio exceeds with a given probability at each step, as a positive number.

        The first step is exact under the model. Later steps use the same distribution with their own variance, which
        leaves out the extra kurtosis that the uncertain variance brings: simulate for that.

        Parameters
        ----------
        w : array_like, Series or dict
            Weights, as in `portfolio_variance`.
        level : float
            The tail's probability or the confidence: 0.01 and 0.99 both mean the worst 1%.
        """
        return self._loss(w, self._tail(tail_probability(level))[0]).rename("value_at_risk")

    def expected_shortfall(self, w: Any, level: float = 0.01) -> pd.Series:
        """Return the mean loss beyond the value at risk at each step. The arguments are those of `value_at_risk`."""
        return self._loss(w, self._tail(tail_probability(level))[1]).rename("expected_shortfall")

    def _loss(self, w: Any, multiple: float) -> pd.Series:
        return multiple * self.portfolio_variance(w) ** 0.5 - self.mean @ portfolio_weights(w, self._tickers)

    def min_variance_weights(self, step: int = 1) -> pd.Series:
        """Return the fully invested portfolio of least variance at one step. Short sales are allowed."""
        solved = linalg.cho_solve(linalg.cho_factor(self.cov(step).to_numpy()), np.ones(len(self._tickers)))
        return pd.Series(solved / solved.sum(), index=self._tickers, name="weight")

    def _heading(self) -> str:
        return f"Forecast of {len(self._tickers)} assets over {self.steps} steps. Volatility:"

    def __repr__(self) -> str:
        return f"{self._heading()}\n{(self.variance**0.5).to_string(max_rows=10, max_cols=8)}"

    def _repr_html_(self) -> str:
        return f"<p>{escape(self._heading())}</p>{(self.variance**0.5).to_html(max_rows=10, max_cols=8)}"


def tail_probability(level: float) -> float:
    """Read a level given as the tail's probability or as the confidence."""
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise StrucvolError(f"level={level!r} must lie between 0 and 1: for the worst 1%, use 0.01 or 0.99.")
    return float(min(level, 1 - level))
