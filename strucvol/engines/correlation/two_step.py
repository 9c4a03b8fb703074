"""``D R D`` in two steps: the variances first, and then the correlation of what they leave."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from strucvol._typing import Array
from strucvol.base.distributions import Normal, check_finite
from strucvol.base.likelihood import Filtered, Likelihood, Setup
from strucvol.base.parameters import Layout, Values
from strucvol.engines.correlation.constant import ConstantCorrelation, second_moments
from strucvol.engines.correlation.margins import make_margins
from strucvol.engines.variance.correlation import Correlation, Distances, moment_scores
from strucvol.engines.variance.dynamics import Dynamics
from strucvol.engines.variance.likelihood import VarianceLikelihood
from strucvol.engines.variance.targeting import score_correction
from strucvol.exceptions import listing
from strucvol.inference.differences import forward_jacobian, jacobian
from strucvol.kernels import buffers
from strucvol.kernels.threads import in_threads, thread_count

_MANY_PARAMETERS = 100  # of the second step, beyond which one-sided differences halve the cost of its Hessian
_BATCH = 48  # columns of the Hessian that threads finish before an interrupt can act


class TwoStepLikelihood(VarianceLikelihood):
    """The full density of ``D R D``, whose stages are the margins and then the correlation with the tails."""

    correlation: Correlation

    def __init__(self, setup: Setup, dynamics: Dynamics, correlation: Correlation, margin_dist: str = "normal") -> None:
        super().__init__(setup, dynamics, None, correlation)
        self.margins = make_margins(setup, dynamics, margin_dist)
        leading = [block for block in self.margins.layout.blocks if block is not self.margins.setup.dist.block]
        self.layout = Layout([*leading, *correlation.blocks, setup.dist.block], self.layout.joint_constraints)
        self.second = self._second_step()

    def _second_step(self) -> "SecondStep":
        return SecondStep(self)

    def stages(self) -> Sequence[Likelihood]:
        return [self.margins, self.second]

    def doubts(self, values: Values, errors: Values, cov_type: str) -> list[str]:
        doubts = super().doubts(values, errors, cov_type)
        shared = [coefficient.name for coefficient in self.margins.layout.coefficients if not coefficient.per_asset]
        if cov_type != "robust" and shared and self.setup.n > 1:
            doubts.append(
                f"The first step takes the assets for independent, so with cov_type={cov_type!r} the errors of the "
                f"shared {listing(shared)} are too small. Use the default, 'robust'."
            )
        return doubts

    def starts(self, known: Array) -> list[Array]:
        first = self.margins.layout.size
        return self.second.starts(np.append(self.margins.starts(known[:first])[0], known[first:]))


@dataclass(frozen=True)
class Standardised:
    """What the margins leave at their parameters: z, and each date's ``log det D``."""

    params: Array
    z: Array
    log_scales: Array

    @cached_property
    def moments(self) -> Array:
        """The uncentred covariance of z."""
        return second_moments(self.z)


class SecondStep(Likelihood):
    """The full density with the margins held, so that they are filtered once.

    Its gradient is zero in the margins' parameters. The Hessian and the dated scores are those of the full density.
    """

    label = "correlation"

    def __init__(self, whole: TwoStepLikelihood) -> None:
        self.whole, self.setup, self.layout, self.correlation = whole, whole.setup, whole.layout, whole.correlation
        self.first = whole.margins.layout.size
        self._last: Standardised | None = None

    def standardised(self, params: Array) -> Standardised:
        """Return what the margins leave at the leading parameters."""
        last, margins = self._last, self.whole.margins
        if last is None or not np.array_equal(last.params, params[: self.first]):
            run = margins.evaluate(margins.layout.values(params[: self.first])).run
            deviations = np.sqrt(run.variances[:-1])
            counted = self.setup.gaps.filled(deviations, 1.0) if self.setup.gaps else deviations
            log_scales = np.log(counted).sum(axis=1) + self.setup.log_scale
            last = self._last = Standardised(params[: self.first].copy(), run.shocks / deviations, log_scales)
        return last

    def _densities(self, values: Values, held: Standardised) -> tuple[Array, Distances]:
        terms = self.correlation.evaluate(values, held.z)
        densities = self.setup.dist.log_density(values, terms.distance) - 0.5 * terms.log_det - held.log_scales
        check_finite(densities)
        return densities, terms

    def loglikeobs(self, params: Array) -> Array:
        return self._densities(self.layout.values(params), self.standardised(params))[0]

    def value_and_gradient(self, params: Array) -> tuple[float, Array]:
        values, held, dist = self.layout.values(params), self.standardised(params), self.setup.dist
        if isinstance(self.correlation, ConstantCorrelation) and isinstance(dist, Normal) and not self.setup.gaps:
            grads: Values = {}
            mean = self.correlation.gaussian(values, held.z, held.moments, grads) - 0.5 * dist.n * np.log(2 * np.pi)
            gradient = self.setup.nobs * self.layout.back(grads)
            return float(self.setup.nobs * mean - held.log_scales.sum()), gradient
        densities, terms = self._densities(values, held)
        grads = dist.gradient(values, terms.distance)
        terms.backward(dist.tail_weight(values, terms.distance), grads, False)
        return float(densities.sum()), self.layout.back(grads)

    def starts(self, known: Array) -> list[Array]:
        z = self.standardised(known).z
        values = self.correlation.start(z)
        if self.setup.dist.block.coefficients:
            values |= self.setup.dist.start(self.correlation.evaluate(values, z).distance)
        return [np.where(np.isnan(known), self.layout.nearest(values), known)]

    def metric(self, params: Array, free: Array) -> sparse.csr_array:
        own = self.correlation.metric(self.layout.values(params), self.standardised(params).z)
        if own is None:
            return super().metric(params, free)
        stop = self.first + own.shape[0]
        kept, rest = free[self.first : stop], free & (np.arange(len(free)) >= stop)
        parts = [own[kept][:, kept], *([super().metric(params, rest)] if rest.any() else [])]
        return sparse.csr_array(sparse.block_diag(parts, format="csr"))

    def filter(self, params: Array) -> Filtered:
        return self.whole.filter(params)

    def score_obs(self, params: Array, first: int = 0) -> Array:
        if first < self.first:
            return self.whole.score_obs(params, first)
        if self.setup.gaps or not isinstance(self.correlation, ConstantCorrelation):
            return jacobian(self.loglikeobs, params, self.layout.typical, range(first, len(params)))
        values, z = self.layout.values(params), self.standardised(params).z
        log_det, distances = self.correlation.dated_slopes(values, z)
        weight = self.setup.dist.tail_weight(values, self.correlation.evaluate(values, z).distance)
        tails = jacobian(self.loglikeobs, params, self.layout.typical, range(self.first + len(log_det), len(params)))
        scores = np.hstack([-0.5 * (log_det + weight[:, None] * distances), tails.reshape(len(z), -1)])
        return scores[:, first - self.first :]

    def estimating_scores(self, params: Array, first: int = 0) -> Array:
        scores = self.score_obs(params, first) + moment_scores(self.whole, params, first)
        return scores + score_correction(self.whole, params, first) if self.whole.dynamics.is_targeted else scores

    def hessian(self, params: Array, first: int = 0) -> Array:
        if first < self.first:
            return Likelihood.hessian(self.whole, params, first)
        margins, dist, z = self.whole.margins, self.setup.dist, self.standardised(params).z
        evaluation = margins.evaluate(margins.layout.values(params[: self.first]))

        def gradient(point: Array) -> Array:
            """Return the full density's gradient, without filtering the margins again."""
            values = self.layout.values(point)
            terms = self.correlation.evaluate(values, z)
            grads = dist.gradient(values, terms.distance)
            g_z = terms.backward(dist.tail_weight(values, terms.distance), grads, True)
            given = replace(evaluation, correlated=replace(terms, backward=lambda weight, grads, wanted: g_z))
            return self.layout.back(margins.gradients(given) | grads)

        columns = np.arange(first, len(params))
        differences = forward_jacobian if len(columns) > _MANY_PARAMETERS else jacobian
        parts, threads = [], thread_count(z.size)
        with buffers.recycling():
            for batch in np.split(columns, range(_BATCH, len(columns), _BATCH)):
                shares = np.array_split(batch, min(threads, len(batch)))
                tasks = [partial(differences, gradient, params, self.layout.typical, share) for share in shares]
                parts += in_threads(tasks, z.size)
        rows = np.hstack(parts).T
        rows[:, first:] = (rows[:, first:] + rows[:, first:].T) / 2
        return rows
