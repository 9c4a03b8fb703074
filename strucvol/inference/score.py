"""Lagrange multiplier statistics."""

import numpy as np

from strucvol._typing import Array
from strucvol.exceptions import InferenceError
from strucvol.inference.subspaces import definite_part, solve_scaled


def score_statistic(tested: Array, nuisance: Array, slopes: Array) -> tuple[float, int]:
    """Return the statistic and its rank, from the dated scores of what is tested and of what was estimated.

    `slopes` says how much of each nuisance score to take out of each tested one.
    """
    efficient = tested - nuisance @ slopes
    return quadratic_form(efficient.sum(axis=0), efficient.T @ efficient, np.einsum("tk,tk->k", tested, tested))


def quadratic_form(total: Array, variance: Array, raw_variance: Array) -> tuple[float, int]:
    """Return ``total' inv(variance) total`` over the directions that add something, and their number."""
    informative = np.diag(variance) > 1e-10 * raw_variance
    keep = definite_part(variance * np.outer(informative, informative))[0]
    if not keep.any():
        raise InferenceError("The larger model adds nothing that these data can tell from the fitted one.")
    return float(total[keep] @ solve_scaled(variance[np.ix_(keep, keep)], total[keep])), int(keep.sum())
