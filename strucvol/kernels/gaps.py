"""Small symmetric matrices, one for each pattern of gaps, that lie end to end in one flat array."""

from typing import NamedTuple

import numpy as np

from strucvol._typing import Array
from strucvol.kernels.compiler import kernel

OBSERVED, MISSING, UNLISTED = 0, 1, 2  # a return is UNLISTED if it is missing and so are all before it


def optional(states: Array | None) -> tuple[Array, ...]:
    """Return a kernel's last argument. For an explicit None, numba would compile the kernel once more."""
    return () if states is None else (states,)


class Patterns(NamedTuple):
    """The distinct sets of missing assets."""

    of_date: Array
    members: Array  # the sets, end to end
    starts: Array  # of each set in `members`, and the end
    offsets: Array  # of each set's matrix in a flat array, and the end


@kernel
def _block(patterns: Patterns, k: int, flat: Array) -> Array:
    size = patterns.starts[k + 1] - patterns.starts[k]
    return flat[patterns.offsets[k] : patterns.offsets[k + 1]].reshape(size, size)


@kernel
def invert_blocks(patterns: Patterns, flat: Array) -> Array:
    """Invert positive definite blocks in place, and return the log-determinants that they had."""
    log_dets = np.zeros(len(patterns.starts) - 1)
    row = np.empty(len(patterns.members))
    for k in range(len(log_dets)):
        block = _block(patterns, k, flat)
        for p in range(len(block)):
            pivot, block[p, p] = block[p, p], 1.0
            log_dets[k] += np.log(pivot)
            for j in range(len(block)):
                block[p, j] = row[j] = block[p, j] / pivot
            for i in range(len(block)):
                if i != p:
                    factor, block[i, p] = block[i, p], 0.0
                    for j in range(len(block)):
                        block[i, j] -= factor * row[j]
    return log_dets


@kernel
def apply_blocks(patterns: Patterns, flat: Array, panel: Array) -> Array:
    """Multiply each date's entries at the missing assets by their block. The other entries become zero."""
    out = np.zeros(panel.shape)
    for t in range(len(panel)):
        k = patterns.of_date[t]
        block, members = _block(patterns, k, flat), patterns.members[patterns.starts[k] : patterns.starts[k + 1]]
        for i in range(len(block)):
            total = 0.0
            for j in range(len(block)):
                total += block[i, j] * panel[t, members[j]]
            out[t, members[i]] = total
    return out


@kernel
def sandwich_blocks(patterns: Patterns, outer: Array, inner: Array) -> Array:
    """Return ``outer @ inner @ outer``, block by block."""
    out = np.zeros(len(outer))
    for k in range(len(patterns.starts) - 1):
        bread, filling, result = _block(patterns, k, outer), _block(patterns, k, inner), _block(patterns, k, out)
        row = np.empty(len(bread))
        for i in range(len(bread)):
            row[:] = 0.0
            for p in range(len(bread)):
                for j in range(len(bread)):
                    row[j] += bread[i, p] * filling[p, j]
            for p in range(len(bread)):
                for j in range(len(bread)):
                    result[i, j] += row[p] * bread[p, j]
    return out


@kernel
def add_blocks(patterns: Patterns, flat: Array, positions: Array, first: int, weights: Array, out: Array) -> None:
    """Add the weighted blocks of the dates from `first` on, each to its own matrix of `out` or all to the only one.

    `positions` gives each asset's row there, or -1 if it has none.
    """
    for t in range(max(-first, 0), len(weights)):
        k, slot = patterns.of_date[first + t], min(t, len(out) - 1)
        block, rows = (
            _block(patterns, k, flat),
            positions[patterns.members[patterns.starts[k] : patterns.starts[k + 1]]],
        )
        for i in range(len(rows)):
            for j in range(len(rows) if rows[i] >= 0 else 0):
                if rows[j] >= 0:
                    out[slot, rows[i], rows[j]] += weights[t] * block[i, j]


@kernel
def add_blocks_back(
    patterns: Patterns, flat: Array, positions: Array, first: int, weights: Array, g_out: Array, g_flat: Array
) -> Array:
    """Run the adjoint of `add_blocks`: add to `g_flat`, and return the gradient in the weights."""
    g_weights = np.zeros(len(weights))
    for t in range(max(-first, 0), len(weights)):
        k, slot = patterns.of_date[first + t], min(t, len(g_out) - 1)
        block, rows = (
            _block(patterns, k, flat),
            positions[patterns.members[patterns.starts[k] : patterns.starts[k + 1]]],
        )
        g_block = _block(patterns, k, g_flat)
        for i in range(len(rows)):
            for j in range(len(rows) if rows[i] >= 0 else 0):
                if rows[j] >= 0:
                    g_block[i, j] += weights[t] * g_out[slot, rows[i], rows[j]]
                    g_weights[t] += block[i, j] * g_out[slot, rows[i], rows[j]]
    return g_weights
