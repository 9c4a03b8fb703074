"""What the variance engine needs of the R in ``V D R D V'``."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from strucvol._typing import Array
from strucvol.base.likelihood import Findings
from strucvol.base.parameters import Block, Constraint, Values
from strucvol.base.paths import CovariancePath
from strucvol.inference.differences import jacobian

if TYPE_CHECKING:
    from strucvol.engines.variance.likelihood import VarianceLikelihood

# A part that plugs in sample moments leaves under this key of the gradients, when the one in z is wanted, what each
# date adds to the objective through those moments.
INFLUENCE = "influence of moments"


@dataclass(frozen=True)
class Distances:
    """The correlation's part of each date's density.

    Attributes
    ----------
    log_det : float or ndarray
        ``log det R``: one number, or one per date.
    distance : ndarray
        ``z' inv(R) z`` for each date.
    backward : callable
        For the objective ``-sum(log_det + weight * distance) / 2``, takes the weights, the gradients to fill in, and
        whether the gradient in z is wanted, which it then returns.
    """

    log_det: float | Array
    distance: Array
    backward: Callable[[Array, Values, bool], Array | None]


class CorrelationProcess(ABC):
    """A correlation run over the sample. The arguments are those of `Filtered`."""

    path: CovariancePath

    @abstractmethod
    def whiten(self, z: Array) -> Array:
        """Return the sample's standardised shocks with their correlation taken out."""

    @abstractmethod
    def forecast(self, steps: int, scenario: Mapping[str, Any]) -> CovariancePath:
        """Return the correlations of the next dates."""

    @abstractmethod
    def simulator(self, steps: int, paths: int, burn: int, scenario: Mapping[str, Any]) -> Callable[[Array], Array]:
        """Return a function that is called date after date with white noise, paths x assets, and correlates it."""

    @abstractmethod
    def long_run(self) -> Array:
        """Return the limit of the forecasts."""

    def persistence(self) -> float:
        """Return the rate at which a shock to the correlations decays."""
        return 0.0

    def carried(self) -> dict[str, Array]:
        """Return the sample moments that count as estimates."""
        return {}

    def findings(self) -> Findings:
        """Examine the estimates."""
        return Findings()


class Correlation(ABC):
    """The correlation of the standardised shocks ``z``, dates x assets. Invalid values raise InfeasibleError."""

    blocks: Sequence[Block] = ()
    constraints: Sequence[Constraint] = ()
    notes: Sequence[str] = ()
    moment_count = 0

    @abstractmethod
    def evaluate(self, values: Values, z: Array) -> Distances:
        """Return the terms of the density."""

    @abstractmethod
    def start(self, z: Array) -> Values:
        """Return start values."""

    @abstractmethod
    def filter(self, values: Values, z: Array) -> CorrelationProcess:
        """Run over the sample."""

    def metric(self, values: Values, z: Array) -> sparse.csr_array | None:
        """Return a stand-in for minus the Hessian in the blocks' parameters, or None to have it found numerically."""
        return None

    def embed(self, smaller: "Correlation | None", values: Values) -> Values:
        """Express a smaller form's values in this form's blocks, where names and designs do not match them."""
        return {}

    def doubts(self, values: Values, errors: Values) -> list[str]:
        """Say which standard errors are known to mislead, given those of each block's parameters."""
        return []

    def idle_names(self, values: Values) -> list[str]:
        """Return the parameters that have no effect at these values."""
        return []

    def flat_directions(self, values: Values) -> Array:
        """Return, as rows, the moves of the blocks' parameters that leave the correlation as it is, to first order."""
        return np.zeros((0, sum(len(block.coefficients) for block in self.blocks)))

    def inherited(self) -> dict[str, Array]:
        """Return the choices that a larger form must be built with, among its carried moments, to contain this one."""
        return {}


def moment_scores(likelihood: "VarianceLikelihood", params: Array, first: int) -> Array | float:
    """Return what the sampling error of the correlation's moments adds to each date's score, from `first` on."""

    def influence(point: Array) -> Array:
        grads: Values = {}
        evaluation = likelihood.evaluate(likelihood.layout.values(point))
        assert evaluation.correlated is not None
        weight = likelihood.setup.dist.tail_weight(evaluation.values, evaluation.distance)
        evaluation.correlated.backward(weight, grads, True)
        dated = grads.get(INFLUENCE, np.zeros(len(weight)))
        return dated - dated.mean()

    if not likelihood.correlation or not likelihood.correlation.moment_count:
        return 0.0
    return jacobian(influence, params, likelihood.layout.typical, range(first, len(params)))
