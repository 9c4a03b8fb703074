"""The density of a date's returns given the log variances h, and a filter for h."""

from typing import NamedTuple

import numpy as np

from strucvol._typing import Array
from strucvol.kernels.banded import add, invert_root
from strucvol.kernels.compiler import kernel

_MOST_STEPS, _SETTLED = 200, 1e-9


class Sites(NamedTuple):
    """Each date's density as a function of h, less its constant.

    ``z = exp(-h / 2) * (shocks + spread @ v)`` has the given `precision`. The vector v, of missing returns or of
    factors, is integrated out: it adds ``v' stiffness v - 2 pull' v + rest`` to the squared distance. The dates of one
    `pattern` share the number of `unseen` entries in v, its spread and its stiffness. `seen` is the number of returns
    on each date, and ``nu[0]`` is infinite for the normal distribution.

    Gradients come in the same form.
    """

    shocks: Array
    precision: Array
    spread: Array
    stiffness: Array
    pull: Array
    rest: Array
    nu: Array
    pattern: Array
    unseen: Array
    seen: Array


@kernel
def _integrate(sites: Sites, t: int, scale: Array, z: Array, work: Array) -> tuple[float, float]:
    """Move z to its mean over v. Return what v adds to the distance, and half the log-determinant of its precision.

    With B the scaled spread, K the precision and C the covariance of v, the first rows of `work` become B', (KB)',
    (BC)', (KBC)' and C, and ``work[5, 0]`` is the mean of v.
    """
    p, k = sites.pattern[t], len(z)
    m = sites.unseen[p]
    for a in range(m):
        for i in range(k):
            work[0, a, i] = scale[i] * sites.spread[p, i, a]
        slope = sites.pull[t, a]
        for i in range(k):
            total = 0.0
            for j in range(k):
                total += sites.precision[i, j] * work[0, a, j]
            work[1, a, i] = total
            slope -= total * z[i]
        work[6, 0, a] = slope
        for b in range(a + 1):
            total = sites.stiffness[p, a, b]
            for i in range(k):
                total += work[1, a, i] * work[0, b, i]
            work[2, a, b] = total
    half = invert_root(work[2], work[3], m)
    for a in range(m):
        mean = 0.0
        for b in range(m):
            total = 0.0
            for c in range(m):
                total += work[3, c, a] * work[3, c, b]
            work[4, a, b] = total
            mean += total * work[6, 0, b]
        work[5, 0, a] = mean
    extra = sites.rest[t]
    for a in range(m):
        extra -= 2 * sites.pull[t, a] * work[5, 0, a]
        for i in range(k):
            z[i] += work[0, a, i] * work[5, 0, a]
            work[2, a, i] = work[3, a, i] = 0.0
        for b in range(m):
            extra += work[5, 0, a] * sites.stiffness[p, a, b] * work[5, 0, b]
            for i in range(k):
                work[2, a, i] += work[4, a, b] * work[0, b, i]
                work[3, a, i] += work[4, a, b] * work[1, b, i]
    return extra, half


@kernel
def _integrate_back(
    t: int, p: int, m: int, scale: Array, solved: Array, work: Array, weight: float, tail: float, slopes: Sites
) -> None:
    """Add one point's gradients in what concerns v."""
    slopes.rest[t] -= weight * tail / 2
    for a in range(m):
        mean = work[5, 0, a]
        slopes.pull[t, a] += weight * tail * mean
        for b in range(m):
            slopes.stiffness[p, a, b] -= weight * (tail * mean * work[5, 0, b] + work[4, a, b]) / 2
        for i in range(len(scale)):
            slopes.spread[p, i, a] -= weight * scale[i] * (tail * solved[i] * mean + work[3, a, i])
            for j in range(len(scale)):
                slopes.precision[i, j] -= weight * work[2, a, i] * work[0, a, j] / 2


@kernel
def _densities(sites: Sites, t: int, points: Array, weights: Array, slopes: Sites, work: Array) -> tuple[Array, Array]:
    """Return the log density at each point and its gradient. With any `weights`, add their gradients to `slopes`."""
    count, k = points.shape
    p, nu = sites.pattern[t], sites.nu[0]
    m = sites.unseen[p]
    scale, z, gradients = np.empty((count, k)), np.empty((count, k)), np.empty((count, k))
    values, weighted = np.empty(count), np.zeros((count, k))
    for s in range(count):
        for i in range(k):
            scale[s, i] = np.exp(-points[s, i] / 2)
            z[s, i] = scale[s, i] * sites.shocks[t, i]
    solved = np.dot(z, sites.precision)
    for s in range(count):
        distance, half, tail = 0.0, 0.0, 1.0
        if m:
            distance, half = _integrate(sites, t, scale[s], z[s], work)
            for a in range(m):
                for i in range(k):
                    solved[s, i] += work[1, a, i] * work[5, 0, a]
        for i in range(k):
            distance += z[s, i] * solved[s, i]
            half += points[s, i] / 2
        if nu < np.inf:
            tail, growth = (nu + sites.seen[t]) / (nu - 2 + distance), np.log1p(distance / (nu - 2))
            values[s] = -half - (nu + sites.seen[t]) * growth / 2
            if len(weights):
                slopes.nu[0] += weights[s] * (tail * distance / (nu - 2) - growth) / 2
        else:
            values[s] = -half - distance / 2
        for i in range(k):
            gradients[s, i] = (tail * z[s, i] * solved[s, i] - 1) / 2
        for a in range(m):
            for i in range(k):
                gradients[s, i] += work[3, a, i] * work[0, a, i] / 2
        if len(weights):
            for i in range(k):
                weighted[s, i] = weights[s] * tail * z[s, i]
                slopes.shocks[t, i] -= weights[s] * tail * scale[s, i] * solved[s, i]
            if m:
                _integrate_back(t, p, m, scale[s], solved[s], work, weights[s], tail, slopes)
    if len(weights):
        add(slopes.precision, np.dot(weighted.T, z), -0.5)
    return values, gradients


@kernel
def _curvature(sites: Sites, t: int, h: Array, out: Array, work: Array) -> None:
    """Fill in minus the Hessian in h."""
    k, m, nu = len(h), sites.unseen[sites.pattern[t]], sites.nu[0]
    scale, z, solved = np.empty(k), np.empty(k), np.zeros(k)
    for i in range(k):
        scale[i] = np.exp(-h[i] / 2)
        z[i] = scale[i] * sites.shocks[t, i]
    distance = _integrate(sites, t, scale, z, work)[0] if m else 0.0
    for i in range(k):
        total = 0.0
        for j in range(k):
            total += sites.precision[i, j] * z[j]
        solved[i] = total
        distance += z[i] * total
    tail = (nu + sites.seen[t]) / (nu - 2 + distance) if nu < np.inf else 1.0
    bend = tail**2 / (nu + sites.seen[t]) / 2
    for i in range(k):
        for j in range(k):
            out[i, j] = z[i] * z[j] * (tail * sites.precision[i, j] / 4 - bend * solved[i] * solved[j])
        out[i, i] += tail * z[i] * solved[i] / 4
        for j in range(k if m else 0):
            # The entries of G, KG, GK and KGK, where G is the covariance of z.
            cov = left = right = both = 0.0
            for a in range(m):
                cov += work[2, a, i] * work[0, a, j]
                left += work[3, a, i] * work[0, a, j]
                right += work[2, a, i] * work[1, a, j]
                both += work[3, a, i] * work[1, a, j]
            moves = solved[i] * (cov * solved[j] + right * z[j]) + z[i] * (left * solved[j] + both * z[j])
            out[i, j] += ((sites.precision[i, j] - both) * cov - left * (right - (i == j)) - tail * moves) / 4


@kernel
def curvatures(sites: Sites, path: Array, damping: float, out: Array) -> None:
    """Fill in minus each date's Hessian along a path, with `damping` added to the diagonal."""
    nobs, k = path.shape
    work = np.zeros((7, k, k))
    for t in range(nobs):
        _curvature(sites, t, path[t], out[t], work)
        for i in range(k):
            out[t, i, i] += damping


@kernel
def along(sites: Sites, path: Array) -> tuple[float, Array]:
    """Return the log density of all dates on one path, and its gradient."""
    nobs, k = path.shape
    total, gradient, work, none = 0.0, np.empty_like(path), np.zeros((7, k, k)), np.zeros(0)
    for t in range(nobs):
        values, gradients = _densities(sites, t, path[t : t + 1], none, sites, work)
        total += values[0]
        for i in range(k):
            gradient[t, i] = gradients[0, i]
    return total, gradient


@kernel
def around(sites: Sites, centre: Array, offsets: Array, weights: Array, slopes: Sites) -> tuple[Array, Array]:
    """Evaluate the paths ``centre + offsets`` and then ``centre - offsets``.

    `weights` has a column for each path, and one row or one per date. Returns each path's log density, and the
    gradient of their weighted sum in the centre. That in the offsets replaces them, and the rest is added to `slopes`.
    With no rows of weights, only the densities are found.
    """
    nobs, count, k = offsets.shape
    totals, pulled = np.zeros(2 * count), np.zeros((nobs, k))
    points, work, row = np.empty((2 * count, k)), np.zeros((7, k, k)), np.zeros(0)
    for t in range(nobs):
        for s in range(count):
            for i in range(k):
                points[s, i] = centre[t, i] + offsets[t, s, i]
                points[count + s, i] = centre[t, i] - offsets[t, s, i]
        if len(weights):
            row = weights[t % len(weights)]
        values, gradients = _densities(sites, t, points, row, slopes, work)
        for s in range(2 * count):
            totals[s] += values[s]
        for s in range(len(row) // 2):
            for i in range(k):
                plus, minus = row[s] * gradients[s, i], row[count + s] * gradients[count + s, i]
                pulled[t, i] += plus + minus
                offsets[t, s, i] = plus - minus
    return totals, pulled


@kernel
def _joint(sites: Sites, t: int, points: Array, mean: Array, precision: Array, work: Array) -> tuple[Array, Array]:
    """Return what `_densities` does, with a normal prior's kernel added."""
    values, gradients = _densities(sites, t, points, np.zeros(0), sites, work)
    gaps = points.copy()
    for s in range(len(points)):
        for i in range(points.shape[1]):
            gaps[s, i] -= mean[0, i]
    pulls = np.dot(gaps, precision)
    for s in range(len(points)):
        for i in range(points.shape[1]):
            values[s] -= gaps[s, i] * pulls[s, i] / 2
            gradients[s, i] -= pulls[s, i]
    return values, gradients


@kernel
def _mode(sites: Sites, t: int, mean: Array, precision: Array, root: Array, work: Array) -> tuple[Array, float]:
    """Return one date's posterior mode and half the log-determinant of its precision, whose inverse root is left."""
    k = len(root)
    h, pivot, half = mean.copy(), np.empty((k, k)), np.nan
    values, gradients = _joint(sites, t, h, mean, precision, work)
    damping = 0.0
    for _ in range(_MOST_STEPS):
        _curvature(sites, t, h[0], pivot, work)
        add(pivot, precision, 1.0)
        for i in range(k):
            pivot[i, i] += damping
        half = invert_root(pivot, root, k)
        if not np.isnan(half):
            step, longest = np.dot(np.dot(gradients, root.T), root), 0.0
            for i in range(k):
                longest = max(longest, abs(step[0, i]))
            add(step, h, 1.0)
            if longest < _SETTLED:
                return step, half
            higher, slopes = _joint(sites, t, step, mean, precision, work)
            if higher[0] >= values[0] or longest < 1e-4:
                h, values, gradients, damping = step, higher, slopes, damping / 4 if damping > 0.5 else 0.0
                continue
        damping = 4 * damping + 0.5
    return h, np.nan


@kernel
def run_filter(
    sites: Sites, transition: Array, shock_cov: Array, first_cov: Array, nodes: Array, log_weights: Array
) -> tuple[Array, Array, Array]:
    """Return each date's log density given the earlier ones, and the mean and covariance of h once it is seen.

    The prediction of h is taken as normal. Its update is integrated on standard normal `nodes` placed around the mode,
    whose `log_weights` include half their squared length. After a failure the densities are NaN.
    """
    (nobs, k), count = sites.shocks.shape, len(nodes)
    densities, means, covs = np.full(nobs, np.nan), np.zeros((nobs, k)), np.zeros((nobs, k, k))
    mean, cov, root, work = np.zeros((1, k)), first_cov.copy(), np.zeros((k, k)), np.zeros((7, k, k))
    for t in range(nobs):
        prior_half = invert_root(cov, root, k)
        precision = np.dot(root.T, root)
        mode, half = _mode(sites, t, mean, precision, root, work)
        if np.isnan(half + prior_half):
            break
        points = np.dot(nodes, root)
        for s in range(count):
            for i in range(k):
                points[s, i] += mode[0, i]
        values, gradients = _joint(sites, t, points, mean, precision, work)
        top, total = -np.inf, 0.0
        for s in range(count):
            values[s] += log_weights[s]
            top = max(top, values[s])
        for s in range(count):
            values[s] = np.exp(values[s] - top)
            total += values[s]
        densities[t] = top + np.log(total) - half - prior_half
        # Stein's identity gives the moments from the gradient of the log weights, which few nodes suffice for.
        tilts, shift = np.dot(gradients, root.T), np.zeros((1, k))
        for s in range(count):
            for i in range(k):
                tilts[s, i] = (tilts[s, i] + nodes[s, i]) * values[s] / total
                shift[0, i] += tilts[s, i]
        spread = np.dot(tilts.T, nodes)
        for i in range(k):
            for j in range(i + 1):
                spread[i, j] = spread[j, i] = (spread[i, j] + spread[j, i]) / 2 - shift[0, i] * shift[0, j] + (i == j)
        # Nodes that miss a very wide posterior can give no covariance, and then the curvature's stands.
        usable = not np.isnan(invert_root(spread.copy(), cov, k))
        np.dot(root.T, np.dot(spread, root) if usable else root, covs[t])
        add(mode, np.dot(shift, root), 1.0)
        for i in range(k):
            means[t, i] = mode[0, i]
        mean, cov = np.dot(mode, transition.T), np.dot(np.dot(transition, covs[t]), transition.T)
        add(cov, shock_cov, 1.0)
    return densities, means, covs


@kernel
def run_grid(sites: Sites, grid: Array, moves: Array, first: Array) -> tuple[Array, Array, Array]:
    """Do as `run_filter` for one state, exactly, on a `grid` whose probabilities start as `first` and follow `moves`.

    The densities are NaN from the date on which the state reaches an end of the grid.
    """
    nobs, count = len(sites.shocks), len(grid)
    densities, means, covs = np.full(nobs, np.nan), np.zeros((nobs, 1)), np.zeros((nobs, 1, 1))
    masses, work, none = first.copy(), np.zeros((7, 1, 1)), np.zeros(0)
    for t in range(nobs):
        values, top = _densities(sites, t, grid, none, sites, work)[0], -np.inf
        for s in range(count):
            top = max(top, values[s])
        total = mean = square = 0.0
        for s in range(count):
            masses[0, s] *= np.exp(values[s] - top)
            total += masses[0, s]
        if not (total > 1e-60 and masses[0, 0] + masses[0, count - 1] < 1e-9 * total):
            break
        for s in range(count):
            masses[0, s] /= total
            mean += masses[0, s] * grid[s, 0]
            square += masses[0, s] * grid[s, 0] ** 2
        densities[t], means[t, 0], covs[t, 0, 0] = top + np.log(total), mean, square - mean**2
        masses = np.dot(masses, moves)
    return densities, means, covs
