"""A moving correlation at its estimates: over the sample, forecast, and simulated."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import count, islice
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import optimize

from strucvol._typing import Array
from strucvol.base.likelihood import Findings
from strucvol.base.parameters import Values
from strucvol.base.paths import CovariancePath
from strucvol.engines.dynamic.barrier import barrier
from strucvol.engines.dynamic.shapes import Shape
from strucvol.engines.dynamic.windows import Window, WindowShocks
from strucvol.engines.matrix.density import Density, TailRule
from strucvol.engines.matrix.paths import SamplePath
from strucvol.engines.matrix.recursion import Cursor, expected_negatives
from strucvol.engines.variance.correlation import CorrelationProcess
from strucvol.engines.variance.dynamics import MAX_PERSISTENCE
from strucvol.exceptions import StrucvolError
from strucvol.kernels.matrix import EITHER, NEGATIVE, STATE

if TYPE_CHECKING:
    from strucvol.engines.dynamic.moving import MovingCorrelation

_MOST_SIMULATED = 60_000_000  # entries in one matrix of every path
_MOST_STEPS = 200_000


class _NormalisedPath(SamplePath):
    """States scaled to a unit diagonal. A bilinear form scales its vectors instead."""

    def bilinear(self, left: Array, right: Array) -> Array:
        sides, forms = [np.broadcast_to(side, self.driver.shape) for side in (left, right)], []
        for start, states in self.recursion.chunks(self.driver):
            a, b = (side[start : start + len(states)] / np.sqrt(np.einsum("tii->ti", states)) for side in sides)
            forms.append((a[:, None] @ states @ b[..., None]).ravel())
        return np.concatenate(forms)


@dataclass(frozen=True)
class _ExpectedPath(CovariancePath):
    process: "MovingProcess"
    steps: int

    def matrices(self, start: int = 0) -> Iterator[Array]:
        return (matrix for _, matrix in islice(self.process.expected(), start, self.steps))


class MovingProcess(CorrelationProcess):
    """The recursion at given values. Every matrix of its path is proved or checked to be positive definite."""

    def __init__(self, correlation: "MovingCorrelation", values: Values, z: Array) -> None:
        self.correlation, self.values, self.shape = correlation, values, correlation.shape
        levels = correlation.target.levels(values, z)
        self.observed, self.z = z, levels.driver(z)
        self.recursion, self.moments = correlation.recursion(values, levels), correlation.target.carried(levels)
        self.shape.check(self.recursion.before[:1], "at its target")
        if not self._keeps_definite():
            self._density  # noqa: B018
        kind = _NormalisedPath if type(self.shape) is Shape else SamplePath
        self.path = kind(self.recursion, self.z, self.shape.finish)

    def _keeps_definite(self) -> bool:
        """Tell whether every term takes a positive semi-definite matrix to another."""
        return all(
            term.kind != EITHER and np.linalg.eigvalsh(np.atleast_2d(term.coef))[0] >= -1e-14
            for term in self.recursion.terms
        )

    @cached_property
    def _density(self) -> Density:
        return self.correlation.density(self.z, TailRule()).run(self.recursion, self.z)

    def whiten(self, z: Array) -> Array:
        return self._density.whitened

    @cached_property
    def _end(self) -> Cursor:
        return self.recursion.cursor(self.z, expected=True)

    def _window(self, past: Array, expected: bool) -> Window | None:
        shocks = self.recursion.shocks
        return Window(shocks, past, expected) if isinstance(shocks, WindowShocks) else None

    def expected(self, at_rest: bool = False) -> Iterator[tuple[Array, Array]]:
        """Yield each later date's state and correlations, with every unknown product replaced by its forecast."""
        cursor = self.recursion.cursor(None, expected=True) if at_rest else self._end.copy()
        window, rest = self._window(self.z[:0] if at_rest else self.z, expected=True), self.recursion.before
        offset = None
        if self.correlation.motion.is_asymmetric:
            # Real returns are skewed, so the sample's negative parts differ from those of a symmetric distribution.
            offset = 0.0 if self.correlation.target.centered else rest[NEGATIVE] - expected_negatives(rest[STATE])
        while True:
            states = cursor.next()
            products = matrix = self.shape.finish(states)[0]
            yield states, matrix
            if self.recursion.rescale:
                products = matrix * np.sqrt(np.outer(states[0].diagonal(), states[0].diagonal()))
            negatives = [] if offset is None else [expected_negatives(products) + offset]
            cursor.push(None, window.move(products) if window else products, *negatives)

    def forecast(self, steps: int, scenario: Mapping[str, Any]) -> CovariancePath:
        # The offset of the negative parts can be indefinite even where the terms keep matrices definite.
        if self.correlation.motion.is_asymmetric or not self._keeps_definite():
            with np.errstate(invalid="ignore"):
                for step, (states, _) in enumerate(islice(self.expected(), steps), start=1):
                    self.shape.check(states, f"{step} steps ahead")
        return _ExpectedPath(self, steps)

    def cursor(self, paths: int, at_rest: bool) -> Cursor:
        """Stand with several paths at the end of the sample, or at the target."""
        size = self.recursion.n**2
        if paths > 1 and paths * size > _MOST_SIMULATED:
            raise StrucvolError(
                f"Each of {paths:,} paths holds its own {self.recursion.n:,} x {self.recursion.n:,} matrices, which is "
                f"too much memory. Draw at most {max(_MOST_SIMULATED // size, 1):,} paths per call."
            )
        return self.recursion.cursor(None if at_rest else self.z, paths)

    def simulator(self, steps: int, paths: int, burn: int, scenario: Mapping[str, Any]) -> Callable[[Array], Array]:
        cursor, dates = self.cursor(paths, at_rest=bool(burn)), count(1)
        window = self._window(self.z[:0] if burn else self.z, expected=False)

        def correlate(noise: Array) -> Array:
            z = self.shape.correlate(cursor.next(), noise, f"in simulated step {next(dates)}")
            cursor.push(z, *([window.move(z)] if window else []))
            return z

        return correlate

    def long_run(self) -> Array:
        # This is the target itself, unless averaging or centred moments make the recursion settle elsewhere.
        previous = np.zeros(1)
        for states, matrix in islice(self.expected(at_rest=True), _MOST_STEPS):
            if np.abs(matrix - previous).max() < 1e-13:
                self.shape.check(states, "in the long run")
                return matrix
            previous = matrix
        raise StrucvolError("The correlations settle too slowly to have a long run. Use forecast(steps).")

    @cached_property
    def _persistence(self) -> float:
        root = self.recursion.persistence()
        if not self.correlation.window or not 0 < root < 1:
            return root
        # A window keeps a shock alive for longer than the coefficients alone say.
        shocks, states = self.correlation.memory(self.values)
        weights, lags = np.maximum(shocks + states, 0), np.arange(1, len(shocks) + 1)
        if not shocks.any() or weights.sum() >= 1:
            return root
        rate = optimize.brentq(lambda r: np.log(weights @ np.exp(np.minimum(r * lags, 500))), 0, 50)
        return max(root, float(np.exp(-rate)))

    def persistence(self) -> float:
        return self._persistence

    def carried(self) -> dict[str, Array]:
        return self.moments

    def findings(self) -> Findings:
        correlation = self.correlation
        found = correlation.structure.examine(self.values, self.observed)
        findings = Findings(list(found.notes), list(found.problems))
        if correlation.motion.is_still(self.values):
            findings.notes.append("The correlations do not move, so corr_garch means nothing and CCC fits as well.")
        elif not correlation.motion.is_plain and barrier(self.recursion.intercept, self.recursion.before[STATE]):
            findings.notes.append(
                "The intercept of the correlation recursion is at the edge of positive definiteness, which holds the "
                "coefficients back. Errors and tests take that constraint as given."
            )
        elif self._persistence > MAX_PERSISTENCE - 1e-8:
            findings.notes.append(
                "The persistence of the correlations is at its limit: they never return to the target."
            )
        return findings
