"""Finding which columns of a file hold the dates, the tickers and the numbers."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from strucvol.exceptions import DataError, DataWarning, listing, warn
from strucvol.io import header as heading
from strucvol.io.dates import is_date, is_whole
from strucvol.io.grid import Grid
from strucvol.io.header import (
    DATE_NAMES,
    TICKER_NAMES,
    find_column,
    first_named,
    plain,
)
from strucvol.io.numbers import NO_VALUE, is_fraction, is_number


def _mostly(grid: Grid, column: int, test: Callable[[str], Any]) -> bool:
    cells = [cell for cell in grid.text(column, 20) if cell.casefold() not in NO_VALUE]
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)


def _is_words(grid: Grid, column: int) -> bool:
    return _mostly(grid, column, lambda cell: not is_number(cell))


def names_dates(grid: Grid, column: int) -> bool:
    """Tell whether a column's name says that it holds dates."""
    return any(plain(row[column]) in DATE_NAMES for row in grid.headers or [])


def is_row_number(grid: Grid, column: int) -> bool:
    """Tell whether a column is the numbering that pandas and R add."""
    is_unnamed = column == 0 and grid.names[0] in ("", "Unnamed: 0", "index", "#")
    return is_unnamed and all(map(is_whole, grid.text(0)))


def date_column(grid: Grid, date: str | None, date_format: str | None) -> int | None:
    """Return the column that labels the rows, if there is one."""
    if date is not None:
        return find_column(grid, date, "date")
    every = range(len(grid.columns))
    named = [k for k in every if names_dates(grid, k) and not _mostly(grid, k, is_fraction)]
    dated = [
        k for k in every if grid.columns[k].dtype != float and is_date(grid.text(k, 1)[0]) and _mostly(grid, k, is_date)
    ]
    if found := [k for k in named if k in dated] or dated:
        if len(found) > 1 and not all(_mostly(grid, k, is_whole) for k in found[1:]):
            names = listing(grid.names[k] for k in found)
            raise DataError(f"{grid.source} has dates in the columns {names}. Choose one with date=.")
        return found[0]
    if named or date_format is not None or _is_words(grid, 0):
        return named[0] if named else 0
    cells = grid.text(0)
    if all(map(is_whole, cells)) and len(grid.columns) > 1:
        steps = np.diff(np.array(cells, np.int64))
        if (steps >= 0).all() or (steps <= 0).all() or not _mostly(grid, 1, is_whole):
            return 0
    return None


def ticker_column(grid: Grid, among: list[int], index: pd.Index, ticker: str | None) -> int | None:
    """Return the column of a long file's tickers, or None for a wide file."""
    if ticker is not None:
        return find_column(grid, ticker, "ticker")
    named = first_named(grid, TICKER_NAMES, among)
    if named is not None and (_is_words(grid, named) or (index.has_duplicates and _mostly(grid, named, is_whole))):
        return named
    if not index.has_duplicates:
        return None
    words = [k for k in among if _is_words(grid, k)]
    if len(words) > 1:
        names = listing(grid.names[k] for k in words)
        raise DataError(
            f"{grid.source} repeats its dates, and has text in {names}. Name the tickers' column with ticker=."
        )
    return words[0] if words else None


def value_column(grid: Grid, among: list[int], values: str | None, preferred: tuple[str, ...]) -> int:
    """Return the one column to read among several."""
    if values is not None:
        return find_column(grid, values, "values")
    numeric = [k for k in among if not _is_words(grid, k)] or among
    found = numeric[0] if len(numeric) == 1 else first_named(grid, preferred, among)
    if found is None:
        names = listing(grid.names[k] for k in numeric) or "no column"
        raise DataError(f"{grid.source} has numbers in {names}. Name the column to read with values=.")
    return found


def wide_columns(
    grid: Grid, among: list[int], values: str | None, preferred: tuple[str, ...]
) -> tuple[list[int], list[str]]:
    """Choose the columns of a wide file, and name them."""
    assert grid.headers is not None
    if len(grid.headers) > 1:
        among, names = _two_levels(grid, among, values, preferred)
    elif values is not None or {"open", "high", "low", "close"} <= {plain(grid.names[k]) for k in among}:
        # The quotes of one asset, which only the file's name identifies.
        among = [value_column(grid, among, values, preferred)]
        names = [re.sub(r"(\.(csv|tsv|txt|xlsx?|parquet|gz|bz2|xz|zip))+$", "", Path(grid.source).name, flags=re.I)]
    else:
        notes = [k for k in among if _is_words(grid, k) and not any(map(is_number, grid.text(k)))]
        if (
            notes
            and len(notes) < len(among)
            and not any(_mostly(grid, k, re.compile(r"-?\d*[.,]\d").match) for k in notes)
        ):
            warn(
                f"Left out the columns of {grid.source} that hold text: {listing(grid.names[k] for k in notes)}.",
                DataWarning,
            )
            among = [k for k in among if k not in notes]
        names = [grid.names[k] for k in among]
    if not among:
        raise DataError(f"{grid.source} has no column besides {grid.names[0]!r}. Check its separator, or give sep=.")
    if "" in names:
        raise DataError(f"{grid.place(0, among[names.index('')])} has no name. Put its ticker in the header.")
    heading.check_distinct(grid, names)
    return among, names


def _two_levels(
    grid: Grid, among: list[int], values: str | None, preferred: tuple[str, ...]
) -> tuple[list[int], list[str]]:
    """Take the tickers from one level of a header, and choose a field from the other."""
    assert grid.headers is not None
    upper = pd.Series([grid.headers[-2][k] or None for k in among], dtype=object).ffill().fillna("").tolist()
    levels = [upper, [grid.names[k] for k in among]]
    for wanted in preferred if values is None else [plain(values)]:
        for fields, tickers in (levels, levels[::-1]):
            chosen = [k for k, field in enumerate(fields) if plain(field) == wanted]
            # A field repeats for each ticker, which tells it from a ticker called RET.
            if chosen and len(chosen) == len(set(tickers)):
                return [among[k] for k in chosen], [tickers[k] for k in chosen]
    distinct = [level for level in levels if len(set(level)) == len(level)]
    if values is None and len(distinct) == 1:
        return among, distinct[0]
    raise DataError(
        f"{grid.source} has a header of two rows, with {listing(dict.fromkeys(levels[0]), 4)} above "
        f"{listing(dict.fromkeys(levels[1]), 4)}. Name the field with values=, or the tickers' line with header=."
    )
