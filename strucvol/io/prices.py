"""From prices to returns."""

from typing import Any

import numpy as np
import pandas as pd

from strucvol.base.data import numeric_frame, refuse_cells
from strucvol.exceptions import DataError, check_choice


def to_returns(prices: Any, *, kind: str = "log", percent: bool = True) -> pd.DataFrame | pd.Series:
    """Convert prices to returns.

    A date without a price has no return, and the next return runs from the last price known. No move is lost over a
    holiday, and no zero is invented.

    Parameters
    ----------
    prices : DataFrame, Series or array_like
        Dates x tickers, oldest first, adjusted for splits and dividends.
    kind : {"log", "simple"}
        The logarithm of the ratio of two prices, or that ratio less one.
    percent : bool
        Multiply by 100.

    Returns
    -------
    DataFrame or Series
        One row fewer than `prices`. A Series gives a Series.

    Examples
    --------
    >>> import pandas as pd
    >>> import strucvol as sv
    >>> sv.to_returns(pd.Series([100, 110, None, 99]), kind="simple").round(6).tolist()
    [10.0, nan, -10.0]
    """
    check_choice("kind", kind, ("log", "simple"))
    frame = numeric_frame(prices, "prices")
    if len(frame) < 2:
        raise DataError("prices has one row, and a return needs two. Add the earlier prices.")
    cure = "Leave an unknown price empty. If these are returns already, use them as they are."
    refuse_cells(frame, frame.to_numpy() <= 0, "prices", "not positive", cure)
    ratio = (frame / frame.ffill().shift()).iloc[1:]
    returns = (np.log(ratio) if kind == "log" else ratio - 1) * (100 if percent else 1)
    return returns.iloc[:, 0].rename(prices.name) if isinstance(prices, pd.Series) else returns
