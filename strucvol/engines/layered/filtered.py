"""The layers at their estimates: over the sample, forecast, and simulated."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from strucvol._typing import Array
from strucvol.base.likelihood import Filtered, Findings
from strucvol.base.paths import CovariancePath, ScaledPath
from strucvol.base.transmission import APART, Runs, Transmission
from strucvol.engines.correlation.constant import ConstantPath, normalise
from strucvol.engines.dynamic.process import MovingProcess
from strucvol.engines.layered.density import Factors, whiten
from strucvol.engines.layered.layers import Layers
from strucvol.engines.layered.roots import Roots, dots


@dataclass(frozen=True)
class LayeredPath(CovariancePath):
    """``A L C L' A`` scaled to a unit diagonal. Without a `drift`, C is the identity."""

    roots: Roots
    drift: CovariancePath | None

    def matrices(self, start: int = 0) -> Iterator[Array]:
        inner = None if self.drift is None else self.drift.matrices(start)
        for t in range(start, len(self.roots)):
            root = self.roots[t : t + 1].matrices()[0]
            matrix = root @ root.T if inner is None else root @ next(inner) @ root.T
            yield normalise((matrix + matrix.T) / 2)[0]

    def bilinear(self, left: Array, right: Array) -> Array:
        if self.drift is not None:
            return super().bilinear(left, right)
        sizes = np.sqrt(self.roots.variances())
        return dots(*(self.roots.transposed_times(side / sizes) for side in (left, right)))[:, 0]


class FilteredLayers(Filtered):
    """Beyond one step, forecasts put each layer's expected variances in the place of the unknown ones."""

    def __init__(self, layers: Layers) -> None:
        self.layers, self.runs, drift = layers, (layers.margins, layers.specific, layers.market), layers.parts.drift
        self.drift = MovingProcess(drift, layers.values, layers.white) if drift else None

    @cached_property
    def path(self) -> CovariancePath:
        correlations = LayeredPath(self.layers.roots, self.drift.path if self.drift else None)
        return ScaledPath(correlations, 1 / self.layers.margins.scales)

    def whitened(self) -> Array:
        return whiten(self.layers)[0]

    def _expected(self, leads: Array, drift: CovariancePath | None) -> CovariancePath:
        margins, specific, market = (np.sqrt(run.expected(leads)) for run in self.runs)
        return ScaledPath(LayeredPath(Roots(self.layers.base, specific, market), drift), margins)

    def forecast(self, steps: int, scenario: Mapping[str, Any]) -> CovariancePath:
        return self._expected(np.arange(steps), self.drift.forecast(steps, scenario) if self.drift else None)

    def long_run_cov(self) -> Array:
        drift = ConstantPath(self.drift.long_run(), 1) if self.drift else None
        return self._expected(np.array([np.inf]), drift).matrix(0)

    def simulate(
        self, steps: int, paths: int, draw: Callable[[], Array], burn: int, scenario: Mapping[str, Any]
    ) -> Array:
        base, shocks = self.layers.base, np.empty((burn + steps, paths, self.layers.parts.setup.n))
        margins, specific, market = (run.paths(paths, at_rest=bool(burn)) for run in self.runs)
        cursor = self.drift.cursor(paths, at_rest=bool(burn)) if self.drift else None
        for step in range(burn + steps):
            roots = Roots(base, specific.deviations(), market.deviations())
            factors = Factors.of(roots, cursor.next() if cursor else None, f"in simulated step {step + 1}")
            shocks[step] = margins.deviations() * factors.correlate(draw())
            unmixed = margins.push(shocks[step]) @ base.inverse
            white = roots.merge(specific.push(unmixed), market.push(unmixed @ base.market[:, None]))
            if cursor:
                cursor.push(white)
        return shocks

    def transmission(self) -> Transmission:
        quantity = "the share of each variance that one date's shocks give, at once and through later log variances"
        notes = [APART, "The effects are those of the margins, to first order. The table is the same on every date."]
        return Transmission(self._runs, quantity, notes, options=("arch", "asym", "slow_arch"))

    def _runs(self, horizon: int, first: int) -> Runs:
        # A shock raises its score by one on average, against a date on which the asset does not move.
        margins = self.layers.margins
        yield np.eye(margins.layer.n) + margins.responses(horizon - 1), np.ones(margins.z[first:].shape)

    def persistence(self) -> float:
        decays = [float(np.abs(run.reaction.decay).max()) for run in self.runs]
        return max(*decays, self.drift.persistence() if self.drift else 0.0)

    def carried(self) -> dict[str, Array]:
        moments = self.layers.parts.structure.carried(self.layers.values, self.layers.margins.z)
        return moments | {key: value for run in self.runs for key, value in run.carried().items()}

    def findings(self) -> Findings:
        found = self.layers.parts.structure.examine(self.layers.values, self.layers.margins.z)
        return Findings(list(found.notes), list(found.problems))
