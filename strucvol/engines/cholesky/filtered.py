"""Covariances, forecasts and simulations of Cholesky GARCH."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from strucvol._typing import Array
from strucvol.base.likelihood import Findings
from strucvol.base.parameters import Values
from strucvol.base.paths import CovariancePath
from strucvol.base.transmission import Transmission
from strucvol.engines.cholesky.moving import MOVING_NOTE, MovingTriangle
from strucvol.engines.cholesky.ordering import ORDER
from strucvol.engines.variance.filtered import FilteredVariances
from strucvol.engines.variance.transmission import transmission
from strucvol.exceptions import listing
from strucvol.kernels.moving_regression import mix_paths, set_coefficients

if TYPE_CHECKING:
    from strucvol.engines.cholesky.likelihood import CholeskyLikelihood

_ORDERED = "On its own date a shock reaches only the assets later in the order, so the table depends on that order."
_EXPLOSION = 100  # an implied variance this many times the sample's is no description of the asset


class FilteredTriangle(FilteredVariances):
    """The regressions run over their sample."""

    likelihood: "CholeskyLikelihood"

    @property
    def innovation_variances(self) -> Array:
        """Each innovation's variance on each date, in the unit of its series."""
        return self.run.variances[:-1] * self.setup.scale**2

    def coefficient_path(self, asset: int) -> Array:
        """Return one asset's regression coefficients on all assets, by date, in standardised units."""
        triangle = self.likelihood.triangle
        row = -triangle.unmixing(triangle.structure.entries(self.values["spatial"])[0])[asset]
        return np.tile(row, (self.setup.nobs, 1))

    def transmission(self) -> Transmission:
        return transmission(self, notes=[_ORDERED])

    def carried(self) -> dict[str, Array]:
        return super().carried() | {ORDER: self.likelihood.triangle.order, "levels": self.likelihood.levels}

    def findings(self) -> Findings:
        findings, tickers = super().findings(), self.setup.universe.tickers
        findings.notes.insert(0, f"The order of the regressions is {listing(tickers[self.likelihood.triangle.order])}.")
        assert self.mixing is not None
        implied = self.mixing**2 @ np.mean(self.run.shocks**2, axis=0)
        if (exploded := implied > _EXPLOSION * self.likelihood.levels).any():
            findings.problems.append(
                f"The coefficients compound along the order, so that the variance of {listing(tickers[exploded])} is "
                f"over {_EXPLOSION} times the sample's. Use a freer structure, 'market', or form='ma'."
            )
        return findings


@dataclass(frozen=True)
class _MovingPath(CovariancePath):
    """``V diag(h) V'``, where `mixings` yields each date's V from a position on."""

    mixings: Callable[[int], Iterator[Array]]
    diagonals: Array

    def _roots(self, start: int = 0) -> Iterator[Array]:
        return (mixing * np.sqrt(row) for row, mixing in zip(self.diagonals[start:], self.mixings(start), strict=False))

    def matrices(self, start: int = 0) -> Iterator[Array]:
        return (root @ root.T for root in self._roots(start))

    def variances(self) -> Array:
        return np.array([np.einsum("ij,ij->i", root, root) for root in self._roots()])


class FilteredMovingTriangle(FilteredTriangle):
    """Whatever the coefficients do, the innovations follow plain GARCH. `mixing` is the V that they revert to."""

    def __init__(self, likelihood: "CholeskyLikelihood", values: Values) -> None:
        super().__init__(likelihood, values)
        self.triangle = cast(MovingTriangle, likelihood.mixing)
        self.law, self.resid = self.triangle.law(values), likelihood.resid(values)

    def _state(self, position: int) -> Array:
        state = np.zeros(self.triangle.size)
        self.triangle.advance(self.law, self.resid[:position], state)
        return state

    @cached_property
    def _next_state(self) -> Array:
        return self._state(self.setup.nobs)

    def _unmixing(self, state: Array) -> Array:
        entries = np.empty(len(self.law.base))
        set_coefficients(self.law, state, entries)
        return self.triangle.unmixing(entries)

    def _mixing(self, state: Array) -> Array:
        return self.setup.scale[:, None] * self.triangle.invert(self._unmixing(state))

    def _states(self, start: int) -> Iterator[Array]:
        state = self._state(start)
        for row in self.resid[start:]:
            yield state
            self.triangle.advance(self.law, row[None], state)

    def _past_mixings(self, start: int) -> Iterator[Array]:
        return map(self._mixing, self._states(start))

    def _expected_mixings(self, steps: int, start: int) -> Iterator[Array]:
        return (self._mixing(self._next_state * self.law.persistence**step) for step in range(start, steps))

    def coefficient_path(self, asset: int) -> Array:
        return np.array([-self._unmixing(state)[asset] for state in self._states(0)])

    @cached_property
    def path(self) -> CovariancePath:
        return _MovingPath(self._past_mixings, self.run.variances[:-1])

    def forecast(self, steps: int, scenario: Mapping[str, Any]) -> CovariancePath:
        """Put the expected coefficients in place of the unknown ones, which is exact for the first step only."""
        variances = cast(Any, super().forecast(steps, scenario)).inner.diagonals
        return _MovingPath(partial(self._expected_mixings, steps), variances)

    def transmission(self) -> Transmission:
        """Hold each date's coefficients over the horizon."""
        return transmission(self, self._dated_mixings, range(self.setup.nobs), [_ORDERED])

    def _dated_mixings(self, dates: Array) -> Iterator[Array]:
        return (self.triangle.invert(self._unmixing(state)) for state in self._states(dates[0]))

    def _future_mixings(self, dated: Any, burn: int = 0) -> Iterator[Array | None]:
        while True:
            yield None

    def simulate(
        self, steps: int, paths: int, draw: Callable[[], Array], burn: int, scenario: Mapping[str, Any]
    ) -> Array:
        shocks = super().simulate(steps, paths, draw, burn, scenario) / self.setup.scale
        states = np.tile(self._next_state * (burn == 0), (paths, 1))
        return np.array([mix_paths(self.law, self.triangle.order, states, date) for date in shocks]) * self.setup.scale

    def persistence(self) -> float:
        return max(super().persistence(), self.law.persistence if self.law.reaction else 0.0)

    def findings(self) -> Findings:
        findings = super().findings()
        findings.notes.append(MOVING_NOTE.format("coefficients"))
        return findings
