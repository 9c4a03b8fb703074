"""The table of residual tests."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from strucvol.exceptions import InferenceError, StrucvolWarning, check_count, warn

if TYPE_CHECKING:
    from strucvol.base.results import Results

_FAT_TAILS = 4.0  # in kurtosis


def fat_tails(results: "Results") -> float | None:
    """Return the kurtosis of a GARCH model's standardised residuals, if it is well above the normal one."""
    if not results._filtered.can_replay:
        return None
    kurtosis = float(np.nanmean(results.std_resid**4))
    return kurtosis if kurtosis > _FAT_TAILS else None


def diagnose(results: "Results", lags: int) -> pd.DataFrame:
    """Test the whitened residuals jointly, and each asset's standardised residuals."""
    from strucvol.inference import residuals  # statsmodels' diagnostics are slow to import

    check_count("lags", lags, least=results._mean.lags + 1)
    fewest = int(results.resid.count().min())
    if 4 * lags > fewest or fewest < 8:
        raise InferenceError(f"{fewest} dates are too few for lags={lags}. Use at most a quarter as many lags.")
    white, own = results.whitened_resid.to_numpy(), results.std_resid
    n, mean = white.shape[1], results._mean
    products = residuals.product_count(white, lags)
    fitted_lags = mean.lags * (n**2 if mean.kind == "var" else n)
    joint = {
        "Hosking": (partial(residuals.hosking, white, lags), products - fitted_lags),
        "Hosking, squares": (partial(residuals.hosking, white**2, lags), products),
        "Doornik-Hansen": (partial(residuals.doornik_hansen, white), 2 * n),
    }
    rows = {}
    try:
        for name, (statistic, df) in joint.items():
            rows[name, "all"] = (statistic(), df)
    except InferenceError as error:
        rows = {(name, "all"): (np.nan, df) for name, (_, df) in joint.items()}
        warn(f"The joint tests are NaN: {error}. They need more dates than assets.", StrucvolWarning)
    for name, test, power, df in (
        ("Ljung-Box", residuals.ljung_box, 1, lags - mean.lags),
        ("Ljung-Box, squares", residuals.ljung_box, 2, lags),
        ("ARCH-LM", residuals.arch_lm, 1, lags),
    ):
        rows |= {
            (name, ticker): (test(series.dropna().to_numpy() ** power, lags), df) for ticker, series in own.items()
        }
    index = pd.MultiIndex.from_tuples(rows, names=["test", "asset"])
    table = pd.DataFrame(list(rows.values()), index=index, columns=["statistic", "df"])
    return table.assign(pvalue=stats.chi2.sf(table["statistic"], table["df"]))
