"""Covariances, forecasts and simulations when the strength of S moves."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from strucvol._typing import Array
from strucvol.base.likelihood import Filtered, Findings
from strucvol.base.parameters import Values
from strucvol.base.paths import CovariancePath, DiagonalPath, ScaledPath
from strucvol.base.transmission import Transmission
from strucvol.engines.variance.dynamics import VarianceRun
from strucvol.engines.variance.filtered import FilteredVariances
from strucvol.engines.variance.likelihood import VarianceLikelihood
from strucvol.engines.variance.mixing import Unmixed
from strucvol.engines.variance.spectrum import Spectrum
from strucvol.engines.variance.transmission import transmission
from strucvol.kernels.strength import advance_paths

if TYPE_CHECKING:
    from strucvol.engines.variance.strength import ScoreDrivenLikelihood, StrengthRun


@dataclass(frozen=True)
class StrengthPath(CovariancePath):
    """``V D R D V'`` with each date's own ``V = inv(I - strength S)``. `inner` is ``D R D``, in standardised units."""

    spectrum: Spectrum
    states: Array
    inner: CovariancePath
    scale: Array

    def matrices(self, start: int = 0) -> Iterator[Array]:
        for date, strength in enumerate(self.spectrum.strengths(self.states[start:]), start):
            yield next(self.inner.mixed_matrices(self.scale[:, None] * self.spectrum.inverse(strength), date))

    def variances(self) -> Array:
        if not isinstance(self.inner, DiagonalPath):
            return super().variances()
        nodes = self.spectrum.interpolate(self.states)
        return self.scale**2 * sum(share[:, None] * self.inner.mixed_variances(mixing) for _, mixing, share in nodes)

    def bilinear(self, left: Array, right: Array) -> Array:
        total = np.zeros(len(self.states))
        for _, mixing, share in self.spectrum.interpolate(self.states):
            total += share * self.inner.bilinear(left * self.scale @ mixing, right * self.scale @ mixing)
        return total


class _Shocks(VarianceLikelihood):
    """The structural shocks as a model of their own: whatever the strength does, they follow plain GARCH."""

    def __init__(self, whole: "ScoreDrivenLikelihood", passed: "StrengthRun") -> None:
        super().__init__(whole.setup, whole.dynamics, None, whole.correlation)
        self._run = passed.run

    def run(self, values: Values, *_: Any, **__: Any) -> tuple[Unmixed, VarianceRun]:
        return self.mixing.unmix(values, self._run.shocks), self._run


class FilteredStrength(Filtered):
    """A score-driven model run over its sample."""

    def __init__(self, likelihood: "ScoreDrivenLikelihood", values: Values, passed: "StrengthRun") -> None:
        self.shocks = FilteredVariances(_Shocks(likelihood, passed), values)
        self.spectrum, self.law, self.scale = passed.spectrum, passed.law, likelihood.setup.scale
        self._states, self._next_state = passed.dated[0, :-1], passed.dated[0, -1]
        self.strengths = self.spectrum.strengths(self._states)

    def _path(self, states: Array, variances: Array) -> CovariancePath:
        inner: CovariancePath = DiagonalPath(variances)
        if self.shocks.correlation:
            inner = ScaledPath(self.shocks.correlation.forecast(len(states), {}), np.sqrt(variances))
        return StrengthPath(self.spectrum, states, inner, self.scale)

    @property
    def path(self) -> CovariancePath:
        return self._path(self._states, self.shocks.run.variances[:-1])

    def whitened(self) -> Array:
        return self.shocks.whitened()

    def forecast(self, steps: int, scenario: Mapping[str, Any]) -> CovariancePath:
        """Put the expected state in place of the unknown one, which is exact for the first step only."""
        variances = self.shocks.forecast(steps, scenario).variances() / self.scale**2
        states = self._next_state * self.law.persistence ** np.arange(steps)
        return self._path(states, variances)

    def simulate(
        self, steps: int, paths: int, draw: Callable[[], Array], burn: int, scenario: Mapping[str, Any]
    ) -> Array:
        noise = [draw() for _ in range(burn + steps)]
        panel = self.shocks.simulate(steps, paths, iter(noise).__next__, burn, scenario) / self.scale
        states = np.full(paths, 0.0 if burn else self._next_state)
        correlation = self.shocks.correlation
        correlate = correlation.simulator(steps, paths, burn, scenario) if correlation else np.asarray
        for shocks, white in zip(panel, noise, strict=True):
            z = correlate(white)
            solved = z @ self.law.precision if correlation else z
            resid = self.spectrum.solve(self.spectrum.strengths(states), shocks)
            pulls = np.divide(solved * z, shocks, out=np.zeros_like(z), where=shocks != 0)  # inv(H) @ shocks
            products = (pulls * (resid @ self.spectrum.matrix.T)).sum(axis=1)
            advance_paths(self.law, states, (white**2).sum(axis=1), products)
            shocks[:] = resid
        return panel * self.scale

    def persistence(self) -> float:
        return max(self.shocks.persistence(), self.law.persistence if self.law.reaction else 0.0)

    def transmission(self) -> Transmission:
        """Hold each date's strength over the horizon."""
        return transmission(self.shocks, self._mixings, range(len(self.strengths)))

    def _mixings(self, dates: Array) -> Iterator[Array]:
        return map(self.spectrum.inverse, self.strengths[dates])

    def own_persistence(self) -> Array:
        return self.shocks.own_persistence()

    def long_run_cov(self) -> Array:
        mixing = self.scale[:, None] * self.spectrum.inverse(1.0) / self.scale
        return mixing @ self.shocks.long_run_cov() @ mixing.T

    def carried(self) -> dict[str, Array]:
        return self.shocks.carried()

    def findings(self) -> Findings:
        findings, (low, middle, high) = self.shocks.findings(), np.quantile(self.strengths, [0, 0.5, 1])
        findings.notes.append(
            f"The strength of S runs from {low:.3f} to {high:.3f} (median {middle:.3f}, limit "
            f"{1 / max(self.law.radius, 1e-300):.4g}). Forecasts beyond one step leave out its uncertainty, which "
            "simulate includes. Test strength[score] = 0 with lm_test from the constant model, not by its z."
        )
        return findings
