"""What all constant correlation structures share. Each can also be the target of a moving correlation."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from strucvol._typing import Array
from strucvol.base.likelihood import Findings
from strucvol.base.parameters import Layout, Values
from strucvol.base.paths import CovariancePath
from strucvol.base.quadratic import positive_definite
from strucvol.engines.variance.correlation import Correlation, CorrelationProcess, Distances
from strucvol.exceptions import InfeasibleError

_CONTRADICTION = 3.0  # standard errors


@dataclass(frozen=True)
class Formed:
    """A correlation matrix, and the way back for gradients.

    Attributes
    ----------
    backward : callable
        Takes a symmetric ``G`` such that the objective changes by ``sum(G * dR)``, the gradients to fill in, and
        whether the gradient in z is wanted. It returns that one only if R is made of sample moments, else None.
    """

    matrix: Array
    backward: Callable[[Array, Values, bool], Array | None]


def invert(matrix: Array) -> tuple[Array, float]:
    """Return the inverse and the log-determinant of a correlation matrix, which must be positive definite."""
    root, failed = linalg.lapack.dpotrf(matrix, lower=True)
    if failed or not root.diagonal().min() > 1e-7:
        raise InfeasibleError("The correlation matrix is not positive definite at these parameters.")
    half = linalg.lapack.dpotri(root, lower=True)[0]
    return half + np.tril(half, -1).T, 2 * float(np.log(root.diagonal()).sum())


def normalise(covariance: Array) -> tuple[Array, Callable[[Array], Array]]:
    """Return the correlation of a covariance matrix, and the map from a gradient in the one to that in the other."""
    variances = covariance.diagonal()
    sizes = np.sqrt(np.outer(variances, variances))
    matrix = covariance / sizes
    np.fill_diagonal(matrix, 1.0)
    return matrix, lambda slope: slope / sizes - np.diag(np.einsum("ij,ij->i", slope, matrix) / variances)


def second_moments(z: Array) -> Array:
    """Return the uncentred covariance."""
    return z.T @ z / len(z)


class ConstantCorrelation(Correlation):
    """One matrix R for all dates."""

    linking_term = "equal(market)"  # what would correlate the blocks that the structure leaves apart

    @abstractmethod
    def form(self, values: Values, z: Array) -> Formed:
        """Return R. Only a structure of sample moments looks at `z`. R may still fail to be positive definite."""

    @cached_property
    def layout(self) -> Layout:
        """The structure's own parameters."""
        return Layout(self.blocks, self.constraints)

    def information(self, values: Values) -> Array:
        """Return one date's Fisher information in the parameters, under the normal distribution."""
        return np.zeros((0, 0))

    def dated_slopes(self, values: Values, z: Array) -> tuple[Array, Array]:
        """Return the slopes in the parameters of ``log det R``, and of each date's distance."""
        return np.zeros(0), np.zeros((len(z), 0))

    def carried(self, values: Values, z: Array) -> dict[str, Array]:
        """Return the sample moments that count as estimates."""
        return {}

    def examine(self, values: Values, z: Array) -> Findings:
        """Say what a reader of the estimates must know."""
        blocks = connected_components(sparse.csr_array(self.form(values, z).matrix != 0), directed=False)[1]
        pairs = len(blocks) ** 2 - (np.bincount(blocks) ** 2).sum()
        if not pairs:
            return Findings()
        sums = z @ np.equal.outer(blocks, np.arange(blocks.max() + 1))
        across = (z.sum(axis=1) ** 2 - (sums**2).sum(axis=1)) / pairs
        ratio = across.sum() / np.sqrt(across @ across)
        note = (
            f"The correlation is zero between groups, but the residuals contradict it: theirs averages "
            f"{across.mean():.3f} (z = {ratio:.1f}). Add {self.linking_term} to the correlation's formula."
        )
        return Findings([note] if abs(ratio) > _CONTRADICTION else [])

    def precision(self, values: Values, z: Array) -> Array:
        """Return the inverse of R."""
        return invert(self.form(values, z).matrix)[0]

    def evaluate(self, values: Values, z: Array) -> Distances:
        formed = self.form(values, z)
        precision, log_det = invert(formed.matrix)
        solved = z @ precision

        def backward(weight: Array, grads: Values, wanted: bool) -> Array | None:
            weighted, through_moments = weight[:, None] * solved, None
            if self.blocks or wanted:
                through_moments = formed.backward((solved.T @ weighted - len(z) * precision) / 2, grads, wanted)
            if not wanted:
                return None
            return -weighted if through_moments is None else through_moments - weighted

        return Distances(log_det, np.einsum("ti,ti->t", solved, z), backward)

    def gaussian(self, values: Values, z: Array, moments: Array, grads: Values) -> float:
        """Return ``-(log det R + trace(inv(R) @ moments)) / 2`` and fill in its gradients, without a pass over z."""
        formed = self.form(values, z)
        precision, log_det = invert(formed.matrix)
        formed.backward((precision @ moments @ precision - precision) / 2, grads, False)
        return -0.5 * (log_det + float(np.vdot(precision, moments)))

    def metric(self, values: Values, z: Array) -> sparse.csr_array | None:
        information = len(z) * self.information(values)
        return sparse.csr_array(positive_definite(information) if information.size else information)

    def filter(self, values: Values, z: Array) -> CorrelationProcess:
        return ConstantProcess(self.form(values, z).matrix, len(z), self.carried(values, z), self.examine(values, z))


@dataclass(frozen=True)
class ConstantPath(CovariancePath):
    """The same matrix on each of `length` dates."""

    constant: Array
    length: int

    def matrices(self, start: int = 0) -> Iterator[Array]:
        return repeat(self.constant, self.length - start)

    def bilinear(self, left: Array, right: Array) -> Array:
        return np.broadcast_to(((left @ self.constant) * right).sum(axis=-1), self.length)

    def times(self, vector: Array) -> Array:
        return np.broadcast_to(vector @ self.constant, (self.length, len(self.constant)))


@dataclass
class ConstantProcess(CorrelationProcess):
    """A constant correlation at its estimates."""

    matrix: Array
    nobs: int
    moments: dict[str, Array]
    remarks: Findings
    path: CovariancePath = field(init=False)

    def __post_init__(self) -> None:
        self.path = ConstantPath(self.matrix, self.nobs)

    def _power(self, exponent: float) -> Array:
        # The symmetric root, unlike Cholesky's, does not depend on the order of the columns.
        eigenvalues, vectors = np.linalg.eigh(self.matrix)
        return (vectors * eigenvalues**exponent) @ vectors.T

    def whiten(self, z: Array) -> Array:
        return z @ self._power(-0.5)

    def forecast(self, steps: int, scenario: Mapping[str, Any]) -> CovariancePath:
        return ConstantPath(self.matrix, steps)

    def simulator(self, steps: int, paths: int, burn: int, scenario: Mapping[str, Any]) -> Callable[[Array], Array]:
        root = self._power(0.5)
        return lambda noise: noise @ root

    def long_run(self) -> Array:
        return self.matrix

    def carried(self) -> dict[str, Array]:
        return self.moments

    def findings(self) -> Findings:
        return Findings(list(self.remarks.notes), list(self.remarks.problems))
