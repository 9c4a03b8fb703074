"""Products with weight matrices that are never formed.

Every matrix is held as ``(W x)[i] = scale[i] * (R x)[row[i]] - own[i] * x[i]`` with a sparse ``R``. For groups,
``R x`` holds the group sums, so a product costs O(n). For any other matrix ``R`` is the matrix itself.
"""

from typing import NamedTuple

import numpy as np

from strucvol._typing import Array
from strucvol.kernels.compiler import kernel


class PackedWeights(NamedTuple):
    """Several weight matrices in flat arrays. ``k`` counts the matrices."""

    scale: Array  # (k, n)
    own: Array  # (k, n)
    row: Array  # (k, n), counted from the matrix's first row of R
    first: Array  # (k, dates): where R starts on each date; the last entry holds for all later dates
    count: Array  # (k,): rows of R
    indptr: Array  # every R, stacked, in compressed sparse rows
    indices: Array
    data: Array


@kernel
def spread(weights: PackedWeights, k: int, date: int, x: Array, sums: Array, out: Array) -> None:
    """Set ``out = W_k x``. `sums` is scratch space."""
    scale, own, row, first, count, indptr, indices, data = weights
    start = first[k, min(date, first.shape[1] - 1)]
    for r in range(count[k]):
        total = 0.0
        for entry in range(indptr[start + r], indptr[start + r + 1]):
            total += data[entry] * x[indices[entry]]
        sums[r] = total
    for i in range(len(x)):
        out[i] = scale[k, i] * sums[row[k, i]] - own[k, i] * x[i]


@kernel
def spread_back(weights: PackedWeights, k: int, date: int, x: Array, sums: Array, out: Array) -> None:
    """Add ``W_k' x`` to `out`. `sums` is scratch space."""
    scale, own, row, first, count, indptr, indices, data = weights
    start = first[k, min(date, first.shape[1] - 1)]
    for r in range(count[k]):
        sums[r] = 0.0
    for i in range(len(x)):
        sums[row[k, i]] += scale[k, i] * x[i]
        out[i] -= own[k, i] * x[i]
    for r in range(count[k]):
        total = sums[r]
        for entry in range(indptr[start + r], indptr[start + r + 1]):
            out[indices[entry]] += data[entry] * total


@kernel
def spread_rows(weights: PackedWeights, x: Array, out: Array) -> None:
    """Set ``out[k, t] = W_k x[t]`` for every matrix and date."""
    sums = np.empty(x.shape[1])
    for k in range(out.shape[0]):
        for t in range(x.shape[0]):
            spread(weights, k, t, x[t], sums, out[k, t])


@kernel
def spread_rows_back(weights: PackedWeights, coefs: Array, x: Array, out: Array) -> None:
    """Add ``sum_k W_k' (coefs[k] * x[t])`` to ``out[t]`` for every date."""
    n = x.shape[1]
    sums, scaled = np.empty(n), np.empty(n)
    for t in range(x.shape[0]):
        for k in range(coefs.shape[0]):
            for i in range(n):
                scaled[i] = coefs[k, i] * x[t, i]
            spread_back(weights, k, t, scaled, sums, out[t])
