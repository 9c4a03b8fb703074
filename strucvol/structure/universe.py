"""What is known about the assets, and the labels and matrices that formula factors make of it."""

import difflib
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from strucvol._typing import Array
from strucvol.exceptions import DataError, DataWarning, FormulaError, listing, warn
from strucvol.structure import neighbours
from strucvol.structure.formula import ASSET, FULL, MARKET, OWN, Factor, Term
from strucvol.structure.functions import FUNCTIONS, Call
from strucvol.structure.supplied import read_matrix
from strucvol.structure.weights import Operator, label_codes

_LABEL_FUNCTIONS = ("C", "Q", "qcut")


class Universe:
    """The asset table, matched to the tickers of the returns.

    Parameters
    ----------
    tickers : Index
        The columns of the returns.
    assets : DataFrame or None
        One row per ticker, in any order. Extra rows are ignored.
    weights : dict or None
        The user's own matrices, by the names that formulas use.
    """

    def __init__(self, tickers: pd.Index, assets: pd.DataFrame | None, weights: Any = None) -> None:
        self.tickers = tickers
        self.n = len(tickers)
        self.table = None if assets is None else _align(assets, tickers)
        self.notes: list[str] = []
        self._labels: dict[Factor, pd.Categorical] = {}
        self._operators: dict[frozenset[Factor], Operator] = {}
        self.supplied = {name: self._read(name, source) for name, source in self._checked_keys(weights).items()}

    def _checked_keys(self, weights: Any) -> Mapping[str, Any]:
        if weights is None:
            return {}
        if not isinstance(weights, Mapping) or not all(isinstance(name, str) for name in weights):
            raise DataError("weights must be a dict from names to matrices, as in weights={'supply': matrix}.")
        columns = [] if self.table is None else list(self.table.columns)
        for name in weights:
            if name in (MARKET.name, ASSET.name, FULL.name, OWN, *columns):
                holder = "a column of assets" if name in columns else "a word of the formula language"
                raise DataError(f"The key {name!r} of weights is also {holder}. Give the matrix another name.")
        return weights

    def _read(self, name: str, source: Any) -> Any:
        matrix, had_diagonal = read_matrix(source, self.tickers, f"weights[{name!r}]")
        if had_diagonal:
            self.notes.append(f"Left out the diagonal of weights[{name!r}]: an asset is not its own neighbour.")
        return matrix

    @cached_property
    def ties(self) -> Array:
        """Each asset's place among the sorted tickers."""
        try:
            return np.argsort(self.tickers.argsort())
        except TypeError:
            return np.argsort(np.argsort(self.names))

    @property
    def names(self) -> list[str]:
        """The tickers as they appear in parameter names."""
        return [":".join(map(str, ticker)) if isinstance(ticker, tuple) else str(ticker) for ticker in self.tickers]

    def column(self, factor: Factor | str | float) -> pd.Series:
        """Look up a bare or quoted column name."""
        name = _column_name(factor)
        if self.table is None:
            keys = f" The keys of weights are: {listing(self.supplied)}." if self.supplied else ""
            raise FormulaError(
                f"The formula uses the column {name!r}, but there is no asset table. Pass assets=.{keys}"
            )
        if name not in self.table.columns:
            known = [str(column) for column in self.table.columns]
            close = difflib.get_close_matches(name, [*known, *self.supplied, "market", "full"], n=1)
            hint = f"Did you mean {close[0]!r}? " if close else ""
            raise FormulaError(f"assets has no column {name!r}. {hint}Its columns are: {listing(known, 20)}.")
        values = self.table[name]
        if isinstance(values, pd.DataFrame):
            raise DataError(f"assets has several columns called {name!r}. Keep one.")
        return values

    def numbers(self, factor: Factor | str | float, user: str) -> Array:
        """Look up a numeric column for the function `user`. Missing values are NaN."""
        values = self.column(factor)
        if not pd.api.types.is_numeric_dtype(values):
            raise FormulaError(f"{user} needs numbers, but the column {values.name!r} holds {values.dtype}.")
        numbers = values.to_numpy(dtype=float, na_value=np.nan)
        if np.isinf(numbers).any():
            culprits = listing(self.tickers[np.isinf(numbers)])
            raise DataError(f"The column {values.name!r} is infinite for {culprits}. Give a number, or leave it empty.")
        return numbers

    def labels(self, factor: Factor) -> pd.Categorical:
        """Return the group of each asset under one factor."""
        if factor not in self._labels:
            labels = self._labels[factor] = self._make_labels(factor)
            if labels.isna().any():
                self.notes.append(
                    f"No {factor.code} label for {listing(self.tickers[labels.isna()])}: "
                    "such an asset has no neighbours and shares no coefficient under it."
                )
        return self._labels[factor]

    def label_factors(self, term: Term) -> tuple[Factor, ...]:
        """Return those of a term's factors that sort the assets into groups."""
        return tuple(factor for factor in term.factors if not self._is_matrix(factor))

    def _is_matrix(self, factor: Factor) -> bool:
        if factor.is_call and factor.name != "Q":
            return factor.name in FUNCTIONS
        return factor == FULL or _column_name(factor) in self.supplied

    def _split(self, term: Term) -> tuple[Factor | None, Array]:
        """Return the factor that finds a term's neighbours, if labels do not, and the groups that limit it."""
        finders = [factor for factor in term.factors if self._is_matrix(factor)]
        if len(finders) > 1:
            raise FormulaError(
                f"{term.name} joins {finders[0].code} and {finders[1].code}, but only labels can limit where a term "
                "looks. Add the two with '+'."
            )
        return finders[0] if finders else None, self.groups(self.label_factors(term))[0]

    def ranks(self, column: Factor | str | float, groups: Array, user: str) -> Array:
        """Return each asset's place by a numeric column among those with its code in `groups`, from 0 for the smallest.

        Ties are broken by ticker. An asset without a value or a group has -1. `user` names the caller in messages.
        """
        return neighbours.ranks(self._covariate(column, user), groups, self.ties)

    def _covariate(self, column: Factor | str | float, user: str) -> Array:
        values = self.numbers(column, user)
        if np.isnan(values).any():
            self._note(
                f"No {_column_name(column)} for {listing(self.tickers[np.isnan(values)])}: "
                "such an asset has no neighbours by it."
            )
        return values

    def _note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def groups(self, factors: Sequence[Factor]) -> tuple[Array, list[str]]:
        """Return the code of each asset's combination of labels, and the combinations' names."""
        return label_codes([self.labels(factor) for factor in factors if factor != MARKET], self.n)

    def sharing(self, term: Term) -> tuple[Array, list[str]]:
        """Return which of the term's coefficients each asset takes, and their levels' names."""
        if term.per_asset:
            return np.arange(self.n), self.names
        codes, levels = self.groups(term.by)
        unlabelled = np.flatnonzero(codes < 0)
        codes[unlabelled] = len(levels) + np.arange(len(unlabelled))
        return codes, levels + [self.names[i] for i in unlabelled]

    def operator(self, term: Term) -> Operator:
        """Build the term's weight matrix."""
        if term.matrix_key not in self._operators:
            self._operators[term.matrix_key] = self._make_operator(term)
        return self._operators[term.matrix_key]

    def _make_operator(self, term: Term) -> Operator:
        if not term.factors:
            return Operator.identity(self.n)
        finder, groups = self._split(term)
        if finder is None:
            return Operator.groups(groups)
        if finder == FULL:
            raise FormulaError(f"{term.name} has a free coefficient for every entry, and no weights of its own.")
        if not finder.is_call or finder.name == "Q":
            return Operator.matrix(neighbours.limited(self.supplied[_column_name(finder)], groups))
        call = Call.read(finder)
        if call.name == "second":
            outer = (*self.label_factors(term), call.columns[0])
            return Operator.second(self.groups(outer)[0], self.groups((*outer, call.columns[1]))[0])
        if call.name == "mean":
            return Operator.means(self.groups((*self.label_factors(term), *call.columns))[0], self._sizes(call))
        covariates = np.column_stack([self._covariate(column, call.code) for column in call.columns])
        return Operator.matrix(call.matrix(covariates, groups, self.ties))

    def _sizes(self, call: Call) -> Array:
        """Return what each asset counts for in a mean."""
        if call.options["weights"] is None:
            return np.ones(self.n)
        sizes = self.numbers(call.options["weights"], call.code)
        if not (sizes >= 0).all():
            raise DataError(
                f"The weights of {call.code} are negative or missing for {listing(self.tickers[~(sizes >= 0)])}. "
                "Give 0 to leave an asset out of the mean."
            )
        return sizes

    def sources(self, term: Term) -> Array:
        """Lay out the off-diagonal entries of a ``full`` term.

        Row m holds, for each asset, the m-th member of its group: -1 if there is none or it is the asset itself.
        """
        groups, assets = self._split(term)[1], np.arange(self.n)
        places = neighbours.ranks(np.zeros(self.n), groups, assets)
        members = np.full((places.max() + 1, groups.max() + 2), -1)
        members[places[groups >= 0], groups[groups >= 0]] = assets[groups >= 0]
        return np.where(members[:, groups] == assets, -1, members[:, groups])

    def _make_labels(self, factor: Factor) -> pd.Categorical:
        if factor == ASSET:
            raise FormulaError("'asset' names no neighbours. Use by(asset), or Q('asset') for a column of that name.")
        if self._is_matrix(factor):
            raise FormulaError(f"{factor.code} gives no labels. Use a column, or {listing(_LABEL_FUNCTIONS)}.")
        if factor.is_call and factor.name not in _LABEL_FUNCTIONS:
            known = listing([*FUNCTIONS, *_LABEL_FUNCTIONS, "by"], 20)
            raise FormulaError(f"{factor.code} is not a function of the formula language, which has: {known}.")
        if factor.is_call and factor.name == "qcut":
            return self._quantile_labels(factor)
        if factor.is_call and factor.name == "C":
            if len(factor.args) != 1 or factor.keywords:
                raise FormulaError(f"{factor.code} must name one column, as in C(code).")
            return _categorical(self.column(factor.args[0]))
        values = self.column(factor)
        if pd.api.types.is_float_dtype(values):
            code = factor.code
            raise FormulaError(
                f"{code} holds measurements, not labels. Group it with qcut({code}, 3), find neighbours with "
                f"knn({code}, k=3) or kernel({code}), or write C({code}) if its values are codes."
            )
        return _categorical(values)

    def _quantile_labels(self, factor: Factor) -> pd.Categorical:
        arguments = [*factor.args, *(value if key == "q" else None for key, value in factor.keywords)]
        if len(arguments) != 2 or arguments[0] is None or type(arguments[1]) is not int:
            raise FormulaError(f"{factor.code} must give a column and a number of groups, as in qcut(market_cap, 3).")
        values, count = self.numbers(arguments[0], factor.code), arguments[1]
        if not 1 <= count <= self.n:
            raise FormulaError(f"{factor.code} must ask for 1 to {self.n} groups, the number of assets.")
        try:
            return pd.Categorical(pd.qcut(values, count, labels=[f"q{k + 1}" for k in range(count)]))
        except (ValueError, IndexError):
            raise FormulaError(f"{factor.code}: too few distinct values for {count} groups. Ask for fewer.") from None


def _column_name(factor: Factor | str | float) -> str:
    match factor:
        case Factor(is_call=False, name=name) | Factor(name="Q", args=(str() as name,), keywords=()):
            return name
    shown = factor.code if isinstance(factor, Factor) else repr(factor)
    raise FormulaError(f"Expected a column but found {shown}. Write its name bare, or as Q('the name').")


def _categorical(values: pd.Series) -> pd.Categorical:
    try:
        labels = pd.Categorical(values).remove_unused_categories()
    except TypeError:
        raise DataError(f"The column {values.name!r} must hold one label per asset, such as a string.") from None
    spellings: dict[str, list[object]] = {}
    for label in labels.categories:
        spellings.setdefault(" ".join(str(label).casefold().split()), []).append(label)
    for same in spellings.values():
        if len(same) > 1:
            warn(
                f"The labels {listing(map(repr, same))} in the column {values.name!r} differ only in case or spaces, "
                "and count as different groups. Spell them alike if they are one.",
                DataWarning,
            )
    return labels


def _align(assets: pd.DataFrame, tickers: pd.Index) -> pd.DataFrame:
    if isinstance(assets, pd.Series):
        assets = assets.to_frame()
    if not isinstance(assets, pd.DataFrame):
        raise DataError(f"assets must be a DataFrame indexed by ticker, not {type(assets).__name__}.")
    if not tickers.isin(assets.index).any():
        holders = [name for name, column in assets.items() if set(map(str, tickers)) <= set(map(str, column))]
        named = [name for name in holders if str(name).casefold() in ("ticker", "symbol")] or holders
        if len(named) == 1:
            assets = assets.set_index(named[0], drop=False)
    absent = tickers[~tickers.isin(assets.index)]
    if len(absent):
        raise DataError(
            f"assets has no row for {listing(absent)}. Index it by ticker and add the rows, "
            "or drop those columns from the returns."
        )
    used = assets[assets.index.isin(tickers)]
    if used.index.has_duplicates:
        raise DataError(f"assets has several rows for {listing(used.index[used.index.duplicated()])}. Keep one each.")
    return used.reindex(tickers)
