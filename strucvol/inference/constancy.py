"""Engle and Sheppard's test of constant correlation."""

import numpy as np

from strucvol._typing import Array
from strucvol.exceptions import InferenceError


def engle_sheppard(z: Array, lags: int) -> float:
    """Return the statistic of one regression, for all pairs, of the whitened residuals' products on their own lags.

    Sums over pairs follow from sums over assets, so the cost is linear in the number of assets after whitening.
    """
    nobs, n = z.shape
    z = z / np.sqrt((z**2).mean(axis=0))
    eigenvalues, vectors = np.linalg.eigh(z.T @ z / nobs)
    if not eigenvalues[0] > 1e-10:
        raise InferenceError("The test needs a sample correlation that is not singular. Use fewer assets than dates.")
    white = z @ ((vectors / np.sqrt(eigenvalues)) @ vectors.T)
    shifted = [white[lags - lag : nobs - lag] for lag in range(lags + 1)]
    # The products of the dependent variable and its lags, and last of the constant.
    gram = np.empty((lags + 2, lags + 2))
    series = [*shifted, np.ones_like(shifted[0])]
    for i, left in enumerate(series):
        for j, right in enumerate(series[: i + 1]):
            products = left * right
            gram[i, j] = gram[j, i] = ((products.sum(axis=1) ** 2).sum() - np.vdot(products, products)) / 2
    explained = gram[0, 1:] @ np.linalg.solve(gram[1:, 1:], gram[0, 1:])
    rows = (nobs - lags) * n * (n - 1) / 2
    return float(explained / ((gram[0, 0] - explained) / (rows - lags - 1)))
