"""Reading returns from a file, wide or long."""

import numpy as np
import pandas as pd

from strucvol import limits
from strucvol.base.data import show_date, warn_of_prices
from strucvol.exceptions import DataError, DataWarning, listing, warn
from strucvol.io import header as heading
from strucvol.io.columns import date_column, is_row_number, names_dates, ticker_column, value_column, wide_columns
from strucvol.io.dates import read_dates
from strucvol.io.extent import below_header, without_footer
from strucvol.io.grid import Grid
from strucvol.io.header import (
    PRICE_NAMES,
    RETURN_NAMES,
    label,
)
from strucvol.io.numbers import read_numbers
from strucvol.io.prices import to_returns
from strucvol.io.sources import Source, read_grid
from strucvol.structure.tables import spelled_alike

_GAP_CODES = (-99.99, -999.0, -9999.0)


def read_returns(
    path: Source,
    *,
    prices: bool = False,
    date: str | None = None,
    ticker: str | None = None,
    values: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
) -> pd.DataFrame:
    """Read returns from CSV, TSV, Excel or Parquet, compressed or not.

    The file has one column for each ticker (wide), or one row for each date and ticker (long). The layout, encoding,
    separator and the spelling of numbers and dates are detected. What cannot be is an error that names an option below.

    Parameters
    ----------
    path : path or open file
    prices : bool
        The file holds prices: convert them with `to_returns`.
    date, ticker : str, optional
        The names of the columns with the dates and, in a long file, the tickers.
    values : str, optional
        The column of a long file, or the field of a two-row header such as yfinance's, that holds the numbers.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February.
    date_format : str, optional
        The dates' spelling, in the codes of ``strftime``.
    decimal : {".", ","}, optional
        The decimal mark.
    sep, encoding : str, optional
        The character between the cells of a text file, and its encoding.
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 0.
    header : int, optional
        The number of the line with the columns' names, counted from 1.

    Returns
    -------
    DataFrame
        Floats, dates x tickers, oldest first. The tickers are text. ``1.5%`` is read as 1.5, and a gap as NaN.

    Examples
    --------
    >>> import io
    >>> import strucvol as sv
    >>> sv.read_returns(io.StringIO("Datum;SAP;NA\\n15.01.2024;0,5%;-1,25%\\n12.01.2024;-0,1%;2%")).to_dict("list")
    {'SAP': [-0.1, 0.5], 'NA': [2.0, -1.25]}
    """
    grid = read_grid(path, sheet, encoding, sep, "returns")
    frame = read_dated(grid, prices, date, ticker, values, dayfirst, date_format, decimal, header)
    if prices:
        return to_returns(frame)
    warn_of_prices(frame, "Convert them with prices=True.")
    return frame


def read_dated(
    grid: Grid,
    prices: bool = False,
    date: str | None = None,
    ticker: str | None = None,
    values: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
) -> pd.DataFrame:
    """Return a file's numbers by date and name. The options are those of `read_returns`."""
    if grid.headers is None:
        grid = without_footer(below_header(grid, header))
    grid = heading.trimmed(grid)
    key = date_column(grid, date, date_format)
    if key is None:
        index: pd.Index = pd.RangeIndex(len(grid))
    else:
        index = read_dates(grid, key, dayfirst, date_format, date is not None or names_dates(grid, key))
        index = index.rename("date" if isinstance(index, pd.DatetimeIndex) else grid.names[key] or None)
    others = [k for k in range(len(grid.columns)) if k != key and not is_row_number(grid, k)]
    preferred = PRICE_NAMES if prices else RETURN_NAMES + PRICE_NAMES
    holder = ticker_column(grid, others, index, ticker)
    if holder is None:
        columns, names = wide_columns(grid, others, values, preferred)
        frame = _ordered(grid, pd.DataFrame(read_numbers(grid, columns, decimal), index, names, copy=False))
    else:
        column = value_column(grid, [k for k in others if k != holder], values, preferred)
        frame = _widened(grid, index, holder, read_numbers(grid, [column], decimal)[:, 0])
    heading.report_encoding(grid, list(frame.columns))
    for code in _GAP_CODES:
        if (found := (frame.to_numpy() == code).any(axis=0)).any():
            culprits = listing(frame.columns[found])
            warn(f"{grid.source} has {code:g} in {culprits}. If it marks a gap, leave those cells empty.", DataWarning)
    return frame


def _ordered(grid: Grid, frame: pd.DataFrame) -> pd.DataFrame:
    index = frame.index
    if index.has_duplicates:
        row = int(np.argmax(index.duplicated()))
        earlier = grid.lines[np.argmax(index == index[row])]
        raise DataError(
            f"{grid.place(row)} repeats {show_date(index[row])} from line {earlier}. Keep one row per date, or name a "
            "long file's column of tickers with ticker=."
        )
    if index.is_monotonic_increasing:
        return frame
    if not index.is_monotonic_decreasing:
        rising = np.asarray(index[1:] > index[:-1])
        row = 1 + int(np.argmax(rising != (rising.mean() > 0.5)))
        warn(
            f"{grid.place(row)}: {show_date(index[row])} follows {show_date(index[row - 1])}. The rows were sorted: "
            "check that the dates are right.",
            DataWarning,
        )
    return frame.sort_index()


def _widened(grid: Grid, index: pd.Index, holder: int, values: np.ndarray) -> pd.DataFrame:
    """Turn one row for each date and ticker into dates x tickers, with the tickers in the order of the file."""
    cells = grid.text(holder)
    if "" in cells:
        raise DataError(f"{grid.place(cells.index(''))} has no ticker. Add it, or delete the row.")
    columns, spellings = pd.factorize(np.array(cells, dtype=object))
    merged, tickers = pd.factorize(np.array([label(one) for one in spellings], dtype=object))
    columns = merged[columns]
    rows, dates = index.factorize(sort=True)
    limits.check_cells(len(dates) * len(tickers), f"The table of {grid.source}", "Keep fewer dates or assets.")
    places = pd.Index(rows * len(tickers) + columns)
    if places.has_duplicates:
        row = int(np.argmax(places.duplicated()))
        earlier = grid.lines[np.argmax(places == places[row])]
        raise DataError(
            f"{grid.place(row)} repeats {cells[row]} on {show_date(index[row])} from line {earlier}. Keep one."
        )
    for same in spelled_alike(tickers):
        warn(
            f"{grid.source} has the tickers {listing(map(repr, same))}. Spell them alike if they are one.", DataWarning
        )
    table = np.full((len(dates), len(tickers)), np.nan)
    table[rows, columns] = values
    return pd.DataFrame(table, dates.rename(index.name), tickers.tolist(), copy=False)
