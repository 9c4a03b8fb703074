"""Slow, plain versions of the models. They share no code with the library, and read the parameters by name."""

import re

import numpy as np
from scipy import stats


def weights(term, assets):
    """The matrix of a term made of labels."""
    n = len(assets)
    if term == "own":
        return np.eye(n)
    same = 1 - np.eye(n)
    for column in term.split(":"):
        if column != "market":
            same *= np.equal.outer(assets[column].to_numpy(), assets[column].to_numpy())
    return same / np.maximum(same.sum(axis=1, keepdims=True), 1)


def members(level, assets):
    """Which assets a coefficient's level covers. The labels of the test tables are all distinct."""
    table = assets.assign(ticker=assets.index).astype(str)
    return np.all(
        [(table == label).any(axis=1) for label in level.split(":") if label] or [[True] * len(table)], axis=0
    )


def entries(params, option):
    """Yield the term, the level and the value of each of an option's parameters."""
    for name, value in params.items():
        if match := re.fullmatch(rf"{option}\[(.*?)(?:, ([^,()]*))?\]", name):
            yield match[1], match[2] or "", value


def matrix(params, option, assets, weights=weights):
    total = np.zeros((len(assets),) * 2)
    for term, level, value in entries(params, option):
        total += value * members(level, assets)[:, None] * weights(term, assets)
    return total


def residuals(returns, mean_params):
    fitted = returns * 0.0
    for name, value in mean_params.items():
        regressor, ticker = name[5:-1].split(", ")
        lag, _, source = regressor.partition(".")
        fitted[ticker] += value * (1 if regressor == "const" else returns[source or ticker].shift(int(lag[1:])))
    return (returns - fitted).dropna().to_numpy()


def intercept(params, assets, scale):
    omega = np.full(len(assets), params.get("omega", 0.0))
    for level, _, value in entries(params, "omega"):
        omega += value * members(level, assets) / (scale**2 if level in assets.index else 1)
    return omega


def variances(case, params, shocks, driver, omega, matrix=matrix):
    """`omega` is one vector, or one row per date. A target replaces it."""
    presample = case.options.get("presample", "sample")
    decay = 0.94 ** np.arange(75) if presample == "backcast" else np.ones(len(shocks))
    level, driver_level = (np.average(x[: len(decay)] ** 2, axis=0, weights=decay) for x in (shocks, driver))
    squares, negatives, h = [driver_level] * 3, [driver_level / 2] * 3, [level] * 3
    lags = [
        [matrix(params, option + suffix, case.assets) for option in ("arch", "asym", "garch")]
        for suffix in ("", "2", "3")
    ]
    if case.options.get("intercept") == "target":
        omega = (np.eye(len(level)) - sum(A + G / 2 + B for A, G, B in lags)) @ (shocks**2).mean(axis=0)
    for t, (shock, constant) in enumerate(zip(driver, np.broadcast_to(omega, shocks.shape), strict=True)):
        new = constant + sum(A @ squares[-k] + G @ negatives[-k] + B @ h[-k] for k, (A, G, B) in enumerate(lags, 1))
        h.append(level if t == 0 and presample == "sample" else new)
        squares.append(shock**2)
        negatives.append(shock**2 * (shock < 0))
    return np.array(h[3:])


def scale_of(case, resid):
    return resid.std(axis=0) if case.options.get("standardize") else np.ones(resid.shape[1])


def search(case, returns, params, mean_params):
    resid = residuals(returns, mean_params)
    scale = scale_of(case, resid)
    unmix = np.eye(len(scale)) - matrix(params, "spatial", case.assets)
    shocks = resid / scale @ unmix.T
    h = variances(case, params, shocks, shocks, intercept(params, case.assets, scale))
    mix = np.diag(scale) @ np.linalg.inv(unmix)
    return resid, [mix @ np.diag(row) @ mix.T for row in h]


def log_densities(resid, covariances, nu=None):
    if nu is None:
        return np.array(
            [stats.multivariate_normal.logpdf(u, cov=cov) for u, cov in zip(resid, covariances, strict=True)]
        )
    shapes = (cov * (nu - 2) / nu for cov in covariances)
    return np.array(
        [stats.multivariate_t.logpdf(u, shape=shape, df=nu) for u, shape in zip(resid, shapes, strict=True)]
    )
