"""Operations on a whole correlation matrix."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from strucvol._typing import Array
from strucvol.exceptions import InfeasibleError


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


def symmetric_power(matrix: Array, exponent: float) -> Array:
    """Return a power of a positive definite matrix. Unlike Cholesky's, this root is the same in any column order."""
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return (vectors * eigenvalues**exponent) @ vectors.T
