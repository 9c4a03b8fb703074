"""Tests on residuals that a right model leaves as white noise."""

import inspect

import numpy as np
from scipy import linalg, stats
from statsmodels.stats.diagnostic import acorr_ljungbox, het_arch

from strucvol._typing import Array
from strucvol.exceptions import InferenceError

# statsmodels 0.15 warns unless told which form of result is wanted, and 0.14 lacks the argument.
_AS_TUPLE = {"result_object": False} if "result_object" in inspect.signature(het_arch).parameters else {}


def ljung_box(series: Array, lags: int) -> float:
    """Return the Ljung-Box statistic of one series."""
    return float(acorr_ljungbox(series, lags=[lags])["lb_stat"].iloc[0])


def arch_lm(series: Array, lags: int) -> float:
    """Return Engle's statistic for ARCH in one series."""
    return float(het_arch(series, nlags=lags, **_AS_TUPLE)[0])


def _whitened(panel: Array) -> Array:
    """Centre the columns and take out their sample correlation, by its symmetric root so that their order is moot."""
    scaled = stats.zscore(panel)
    values, vectors = linalg.eigh(scaled.T @ scaled / len(panel))
    if values[0] < 1e-10:
        raise InferenceError(f"the residuals of {panel.shape[1]} assets on {len(panel)} dates are collinear")
    return scaled @ (vectors / np.sqrt(values)) @ vectors.T


def hosking(panel: Array, lags: int) -> float:
    """Return Hosking's (1980) portmanteau statistic, which has ``n**2 * lags`` degrees of freedom for white noise."""
    white, nobs = _whitened(panel), len(panel)
    return float(sum(((white[lag:].T @ white[:-lag]) ** 2).sum() / (nobs - lag) for lag in range(1, lags + 1)))


def doornik_hansen(panel: Array) -> float:
    """Return Doornik and Hansen's (2008) statistic for multivariate normality, with ``2 n`` degrees of freedom."""
    white, n = _whitened(panel), float(len(panel))
    skewness, kurtosis = stats.skew(white), stats.kurtosis(white, fisher=False)
    for_skewness = stats.skewtest(white).statistic
    # Given the skewness, the kurtosis is about gamma distributed; a cube root makes that normal.
    common = 6 * (n - 3) * (n + 1) * (n**2 + 15 * n - 4)
    shape = (n - 2) * (n + 5) * (n + 7) * (n**2 + 27 * n - 70) / common
    shape += skewness**2 * (n - 7) * (n + 5) * (n + 7) * (n**2 + 2 * n - 5) / common
    chi = (kurtosis - 1 - skewness**2) * (n + 5) * (n + 7) * (n**3 + 37 * n**2 + 11 * n - 313) / common
    for_kurtosis = (np.cbrt(chi / (2 * shape)) - 1 + 1 / (9 * shape)) * np.sqrt(9 * shape)
    return float((for_skewness**2 + for_kurtosis**2).sum())
