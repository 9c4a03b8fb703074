"""Plain versions of the recursions and the density when returns are missing, which they mark as NaN."""

import numpy as np

from strucvol.tests.conformance import cases_ccc, dense, dense_dcc


def residuals(returns, mean_params):
    """A missing lagged return counts as the asset's average."""
    fitted, filled, lags = returns.fillna(0) * 0.0, returns.fillna(returns.mean()), 0
    for name, value in mean_params.items():
        regressor, ticker = name[5:-1].split(", ")
        lag, _, source = regressor.partition(".")
        lags = lags if regressor == "const" else max(lags, int(lag[1:]))
        fitted[ticker] += value * (1 if regressor == "const" else filled[source or ticker].shift(int(lag[1:])))
    return (returns - fitted).to_numpy()[lags:]


def variances(options, assets, params, resid):
    scale = np.nanstd(resid, axis=0) if options.get("standardize") else np.ones(resid.shape[1])
    shocks, presample = resid / scale, options.get("presample", "sample")
    decay = 0.94 ** np.arange(75) if presample == "backcast" else np.ones(len(shocks))
    seen = [column[~np.isnan(column)][: len(decay)] for column in shocks.T]
    level = np.array([np.average(x**2, weights=decay[: len(x)]) for x in seen])
    held_until = (~np.isnan(shocks)).argmax(axis=0) + (presample == "sample")
    lags = [[dense.matrix(params, name + lag, assets) for name in ("arch", "asym", "garch")] for lag in ("", "2")]
    omega = dense.intercept(params, assets, scale)
    if options.get("intercept") == "target":
        omega = (np.eye(len(level)) - sum(A + G / 2 + B for A, G, B in lags)) @ np.nanmean(shocks**2, axis=0)
    squares, negatives, h = [level] * 2, [level / 2] * 2, [level] * 2
    for t, shock in enumerate(shocks):
        new = omega + sum(A @ squares[-k] + G @ negatives[-k] + B @ h[-k] for k, (A, G, B) in enumerate(lags, 1))
        h.append(np.where(t < held_until, level, new))
        squares.append(np.where(np.isnan(shock), h[-1], shock**2))
        negatives.append(np.where(np.isnan(shock), h[-1] / 2, shock**2 * (shock < 0)))
    return np.array(h[2:]) * scale**2


def log_densities(resid, covariances, nu):
    rows = zip(resid, covariances, ~np.isnan(resid), strict=True)
    return np.array([dense.log_densities([u[k]], [cov[np.ix_(k, k)]], nu)[0] if k.any() else 0 for u, cov, k in rows])


def unit(matrix):
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


def given_the_rest(row, matrix):
    """The mean and the covariance of a normal vector, given its observed entries."""
    seen = ~np.isnan(row)
    slopes = matrix[:, seen] @ np.linalg.inv(matrix[np.ix_(seen, seen)])
    return slopes @ row[seen], matrix - slopes @ matrix[seen]


def sample_correlation(z):
    n, seen = z.shape[1], 1.0 - np.isnan(z)
    sums, counts, apart = np.nan_to_num(z).T @ np.nan_to_num(z), seen.T @ seen, ~np.eye(n, dtype=bool)
    pairwise = (sums + 5 * apart * sums[apart].sum() / counts[apart].sum()) / (counts + 5 * apart)
    values, vectors = np.linalg.eigh(unit(pairwise))
    half = n / (n + counts.diagonal().min()) / 2
    guess = unit(vectors @ np.diag((half + values + np.hypot(values - half, half)) / 2) @ vectors.T)
    return unit(sum(np.outer(mean, mean) + cov for mean, cov in (given_the_rest(row, guess) for row in z)))


def moving_correlations(formula, options, assets, params, z):
    """DCC, in which a date's products are replaced by their expectation given its observed shocks."""
    maps = [
        [dense_dcc.linear_map(params, f"corr_{name}{lag}", assets, options) for name in ("arch", "asym", "garch")]
        for lag in ("", "2")
    ]

    def products(row, matrix, roots=1.0):
        mean, cov = given_the_rest(row, matrix)
        down = np.minimum(mean * roots, 0)
        return np.array([np.outer(mean * roots, mean * roots) + cov, np.outer(down, down) + cov / 2])

    if formula is None:
        x, n = z, z.shape[1]
        if options.get("corrected"):
            filled = np.where(np.isnan(z), (-1.0) ** np.arange(len(z))[:, None], z)
            x = z * np.sqrt(np.einsum("tii->ti", dense_dcc.states(filled, np.eye(n), np.eye(n) / 2, maps, True)[0]))
        target = sample_correlation(x)
        negatives = np.mean([products(row, target)[1] for row in x], axis=0)
    else:
        target = cases_ccc.correlation(formula, params, "spatial", assets).clip(-1, 1)
        negatives = (target * (np.pi / 2 + np.arcsin(target)) + np.sqrt(1 - target**2)) / (2 * np.pi)
    levels = np.array([target, negatives, target])
    past = [levels] * 2
    for row in z:
        q = target + sum(f(x) for k in (0, 1) for f, x in zip(maps[k], past[-1 - k] - levels, strict=True))
        past.append(np.array([*products(row, target, np.sqrt(np.diag(q)) if options.get("corrected") else 1.0), q]))
    return np.array([unit(sources[2]) for sources in past[2:]])
