"""Products with weight matrices that are never formed.

Every matrix is held as ``(W x)[i] = scale[i] * (R x)[row[i]] - own[i] * x[i]`` with a sparse ``R``. For groups,
``R x`` holds the group sums, so a product costs O(n). For any other matrix ``R`` is the matrix itself.
"""

from typing import NamedTuple

from strucvol._typing import Array
from strucvol.kernels.compiler import kernel


class PackedWeights(NamedTuple):
    """Several weight matrices in flat arrays. ``k`` counts the matrices."""

    scale: Array  # (k, n)
    own: Array  # (k, n)
    row: Array  # (k, n), counted from the matrix's first row of R
    first: Array  # (k, dates): where R starts on each date; the last entry holds for all later dates
    height: Array  # (k,): rows of R
    indptr: Array  # every R, stacked, in compressed sparse rows
    indices: Array
    data: Array


@kernel
def reduce(weights: PackedWeights, k: int, date: int, x: Array, sums: Array) -> None:
    """Set the first entries of `sums` to ``R_k x``."""
    _, _, _, first, height, indptr, indices, data = weights
    start = first[k, min(date, first.shape[1] - 1)]
    for r in range(height[k]):
        total = 0.0
        for entry in range(indptr[start + r], indptr[start + r + 1]):
            total += data[entry] * x[indices[entry]]
        sums[r] = total


@kernel
def spread(weights: PackedWeights, k: int, date: int, x: Array, sums: Array, out: Array) -> None:
    """Set ``out = W_k x``. `sums` is scratch space."""
    scale, own, row = weights[:3]
    reduce(weights, k, date, x, sums)
    for i in range(len(x)):
        out[i] = scale[k, i] * sums[row[k, i]] - own[k, i] * x[i]


@kernel
def spread_back(weights: PackedWeights, k: int, date: int, x: Array, sums: Array, out: Array) -> None:
    """Add ``W_k' x`` to `out`. `sums` is scratch space."""
    scale, own, row, first, height, indptr, indices, data = weights
    start = first[k, min(date, first.shape[1] - 1)]
    for r in range(height[k]):
        sums[r] = 0.0
    for i in range(len(x)):
        sums[row[k, i]] += scale[k, i] * x[i]
        out[i] -= own[k, i] * x[i]
    for r in range(height[k]):
        total = sums[r]
        for entry in range(indptr[start + r], indptr[start + r + 1]):
            out[indices[entry]] += data[entry] * total
