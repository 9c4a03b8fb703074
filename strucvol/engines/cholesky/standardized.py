"""The regressions on standardised returns: GARCH margins first, and then the Cholesky model of what they leave."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import sparse

from strucvol._typing import Array
from strucvol.base.likelihood import Filtered, Findings, Setup
from strucvol.base.optimize import Optimum
from strucvol.base.parameters import Values
from strucvol.base.paths import CovariancePath, ScaledPath
from strucvol.base.transmission import Transmission
from strucvol.engines.cholesky.filtered import FilteredTriangle
from strucvol.engines.cholesky.likelihood import CholeskyLikelihood
from strucvol.engines.cholesky.moving import idle_persistence
from strucvol.engines.correlation.two_step import SecondStep, TwoStepLikelihood
from strucvol.engines.variance.correlation import Correlation, CorrelationProcess, Distances
from strucvol.engines.variance.dynamics import Dynamics
from strucvol.engines.variance.filtered import FilteredVariances
from strucvol.engines.variance.series import prefixed, setup_for
from strucvol.exceptions import InfeasibleError, StrucvolError
from strucvol.kernels.panels import diagonal_density_terms

_PREFIX, _SUFFIX = "corr_", " of the innovations"  # on the innovations' parameters, and on their carried moments


class _Regressions(Correlation):
    """A Cholesky likelihood of z in the place of a correlation. The innovations' parameters start with ``corr_``."""

    def __init__(self, inner: CholeskyLikelihood) -> None:
        self.inner, self.notes = inner, inner.notes
        self._names = {block.name: block.name for block in inner.mixing.blocks}
        self._names |= {block.name: _PREFIX + block.name for block in inner.dynamics.blocks}
        blocks, self.constraints = prefixed(inner.dynamics, _PREFIX)
        self.blocks = [*inner.mixing.blocks, *blocks]

    def inner_values(self, values: Values) -> Values:
        """Return the values under the names that the inner likelihood knows."""
        return {inner: values[outer] for inner, outer in self._names.items()}

    def evaluate(self, values: Values, z: Array) -> Distances:
        unmixed, run = self.inner.on(z).run(self.inner_values(values))
        log_det, distance = np.empty((2, len(z)))
        diagonal_density_terms(run.shocks, run.variances, log_det, distance)
        if not np.isfinite(log_det).all():
            raise InfeasibleError("The variance of an innovation is not positive and finite on every date.")

        def backward(weight: Array, grads: Values, wanted: bool) -> Array | None:
            own: Values = {}
            g_z = unmixed.backward(self.inner.dynamics.backward(run, weight, None, own)[0], own, wanted)
            grads.update({outer: own[inner] for inner, outer in self._names.items()})
            return g_z

        return Distances(log_det, distance, backward)

    def start(self, z: Array) -> Values:
        values = self.inner.layout.values(self.inner.on(z).starts(np.full(self.inner.layout.size, np.nan))[0])
        return {outer: values[inner] for inner, outer in self._names.items()}

    def embed(self, smaller: Correlation | None, values: Values) -> Values:
        return self.inner.embed(smaller.inner, values) if isinstance(smaller, _Regressions) else {}

    def filter(self, values: Values, z: Array) -> CorrelationProcess:
        raise TypeError("The regressions' covariance has no unit diagonal, so FilteredStandardized runs them.")


class StandardizedLikelihood(TwoStepLikelihood):
    """``D L diag(v) L' D``, where D holds the margins' deviations and v the innovations' variances."""

    def __init__(self, setup: Setup, options: Mapping[str, Any], order: Array) -> None:
        own = {name: options[_PREFIX + name] for name in ("arch", "garch", "asym", "intercept")}
        if own["intercept"] == "target":
            raise StrucvolError("corr_intercept='target' is not available. Use 'by(asset)' or 'loglinear'.")
        # Until there are margins, the residuals over their size stand in for z.
        unit = setup.mean.held_resid / np.sqrt(np.mean(setup.mean.held_resid**2, axis=0))
        carried = {key.removesuffix(_SUFFIX): value for key, value in setup.carried.items() if key.endswith(_SUFFIX)}
        inner_setup = replace(setup_for(setup, unit, setup.universe), carried=carried)
        self.inner = CholeskyLikelihood(inner_setup, {**options, **own, "presample": "sample"}, order, True)
        super().__init__(setup, Dynamics(setup, options), _Regressions(self.inner))
        self.triangle = self.inner.triangle

    def _second_step(self) -> SecondStep:
        return _RegressionStep(self)

    def idle_at(self, params: Array) -> Array:
        return super().idle_at(params) | idle_persistence(self.layout, params)

    def inherited(self) -> dict[str, Array]:
        return self.inner.inherited()

    def filter(self, params: Array) -> Filtered:
        return FilteredStandardized(self, params)


class _RegressionStep(SecondStep):
    """The second step is the inner likelihood of the margins' z, whose parameters are the last ones."""

    label = "regressions"
    whole: StandardizedLikelihood

    def _inner(self, params: Array) -> CholeskyLikelihood:
        return self.whole.inner.on(self.standardised(params).z)

    def starts(self, known: Array) -> list[Array]:
        return [np.append(known[: self.first], start) for start in self._inner(known).starts(known[self.first :])]

    def climb(self, start: Array, free: Array, maxiter: int, tolerance: float) -> Optimum:
        """Maximise from one point."""
        optimum = self._inner(start).climb(start[self.first :], free[self.first :], maxiter, tolerance)
        return replace(optimum, value=optimum.value - float(self.standardised(start).log_scales.sum()))

    def escape(self, params: Array, free: Array, searched: Array | None) -> Array | None:
        own = slice(self.first, None)
        higher = self._inner(params).escape(params[own], free[own], None if searched is None else searched[own])
        return None if higher is None else np.append(params[: self.first], higher)

    def metric(self, params: Array, free: Array) -> sparse.csr_array:
        return self._inner(params).metric(params[self.first :], free[self.first :])

    def score_obs(self, params: Array, first: int = 0) -> Array:
        if first < self.first:
            return self.whole.score_obs(params, first)
        return self._inner(params).score_obs(params[self.first :], first - self.first)

    def hessian(self, params: Array, first: int = 0) -> Array:
        if first < self.first:
            return super().hessian(params, first)
        # The margins have far fewer parameters than free coefficients do, so the cross terms come from their side.
        cross = self.whole.hessian_columns(params, range(self.first))[first:]
        return np.hstack([cross, self._inner(params).hessian(params[self.first :], first - self.first)])


class _Rescaled(ScaledPath):
    """``D R D`` for an R whose diagonal is only about one."""

    def variances(self) -> Array:
        return self.correlations.variances() * self.deviations**2


class FilteredStandardized(Filtered):
    """The margins and the regressions, run over their sample."""

    def __init__(self, likelihood: StandardizedLikelihood, params: Array) -> None:
        first = likelihood.margins.layout.size
        self.margins = cast(FilteredVariances, likelihood.margins.filter(params[:first]))
        self.inner = cast(FilteredTriangle, likelihood.inner.on(self.margins.whitened()).filter(params[first:]))

    @cached_property
    def path(self) -> CovariancePath:
        return _Rescaled(self.inner.path, np.sqrt(self.margins.path.variances()))

    def whitened(self) -> Array:
        return self.inner.whitened()

    def forecast(self, steps: int, scenario: Mapping[str, Any]) -> CovariancePath:
        """Forecast the margins and the regressions apart, which is exact for the first step only."""
        return _Rescaled(
            self.inner.forecast(steps, scenario), np.sqrt(self.margins.forecast(steps, scenario).variances())
        )

    def simulate(
        self, steps: int, paths: int, draw: Callable[[], Array], burn: int, scenario: Mapping[str, Any]
    ) -> Array:
        z = self.inner.simulate(steps, paths, draw, burn, scenario)
        return self.margins.simulate(steps, paths, iter(z).__next__, burn, scenario)

    def transmission(self) -> Transmission:
        raise StrucvolError(
            "With on='standardized' each variance is a product of two, which has no additive parts. Use "
            "spillovers(method='generalized') or impulse_response."
        )

    def persistence(self) -> float:
        return max(self.margins.persistence(), self.inner.persistence())

    def own_persistence(self) -> Array:
        return self.margins.own_persistence()

    def long_run_cov(self) -> Array:
        deviations = np.sqrt(self.margins.long_run_cov().diagonal())
        return self.inner.long_run_cov() * np.outer(deviations, deviations)

    def carried(self) -> dict[str, Array]:
        own = {key + _SUFFIX: value for key, value in self.inner.carried().items()}
        return self.margins.carried() | own | self.inner.likelihood.inherited()

    def findings(self) -> Findings:
        outer, inner = self.margins.findings(), self.inner.findings()
        problems = [f"In the regressions on standardised returns: {problem}" for problem in inner.problems]
        notes = [inner.notes[0], *outer.notes, *(f"Regressions: {note}" for note in inner.notes[1:])]
        return Findings(notes, outer.problems + problems)
