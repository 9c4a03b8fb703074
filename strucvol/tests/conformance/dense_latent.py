"""Stochastic volatility in plain NumPy: the matrices from the parameters' names, and a particle filter."""

import re

import numpy as np
from scipy import special

from strucvol.tests.conformance import dense


def _labelled(params, option, assets, column):
    """A correlation from entries named by pairs of tickers, by pairs of blocks, or by one block."""
    labels, tickers = assets[column].to_numpy(), assets.index.to_numpy()
    matrix = np.zeros((len(assets),) * 2)
    for name, value in params.items():
        if match := re.fullmatch(rf"{option}\[(full, )?(\w+)(?::(\w+))?\]", name):
            keys = tickers if match[1] else labels
            pair = np.outer(keys == match[2], keys == (match[3] or match[2]))
            matrix[pair | pair.T] = value
    np.fill_diagonal(matrix, 1.0)
    return matrix


def system(params, assets, column="sector", paired=False):
    """Return X, P, the noise's variances, Phi and the covariance of eta."""
    n, sigma = len(assets), params[[f"sigma[{ticker}]" for ticker in assets.index]].to_numpy()
    loadings = list(dense.entries(params, "loading"))
    if loadings:
        names = list(dict.fromkeys(factor for factor, _, _ in loadings))
        mixing, noise, corr = np.zeros((n, len(names))), sigma**2, np.eye(len(names))
        for factor, ticker, value in loadings:
            mixing[assets.index.get_loc(ticker), names.index(factor)] = value
        assets = assets.iloc[:0].reindex(names)
    else:
        mixing, noise = np.linalg.inv(np.eye(n) - dense.matrix(params, "spatial", assets)) * sigma, np.zeros(n)
        corr = _labelled(params, "corr", assets, column)
    phi = dense.matrix(params[~params.index.str.startswith("phi[full")], "phi", assets)
    for name, value in params.filter(like="phi[full").items():
        phi[tuple(assets.index.get_indexer(name[:-1].split(", ")[1:]))] = value
    sd = params.get("sigma_eta", 0) + sum(
        value * dense.members(level, assets) for level, _, value in dense.entries(params, "sigma_eta")
    )
    shock_cov = _labelled(params, "corr_eta", assets, column) * sd * np.reshape(sd, (-1, 1))
    if paired:
        place = assets.groupby(column).cumcount().to_numpy()
        shock_cov *= np.equal.outer(place, place)
    spread = np.linalg.inv(np.eye(len(assets)) - dense.matrix(params, "spatial_eta", assets))
    return mixing, corr, noise, phi, spread @ shock_cov @ spread.T


def given(states, resid, mixing, corr, noise, nu=None):
    """Return the covariance for each row of states, and the log density of the residuals that are not NaN."""
    roots = mixing * np.exp(states / 2)[:, None]
    covs, seen = roots @ corr @ roots.mT + np.diag(noise), np.isfinite(resid)
    inner, n = covs[:, seen][:, :, seen], seen.sum()
    distance, log_det = np.linalg.solve(inner, resid[seen]) @ resid[seen], np.linalg.slogdet(inner)[1]
    if nu is None:
        return covs, -(n * np.log(2 * np.pi) + log_det + distance) / 2
    constant = special.gammaln((nu + n) / 2) - special.gammaln(nu / 2) - n / 2 * np.log(np.pi * (nu - 2))
    return covs, constant - log_det / 2 - (nu + n) / 2 * np.log1p(distance / (nu - 2))


def long_run(phi, shock_cov):
    return np.linalg.solve(np.eye(phi.size) - np.kron(phi, phi), shock_cov.ravel()).reshape(phi.shape)


def particle_filter(resid, matrices, nu=None, particles=4000):
    """Return each date's predictive covariance and log density, by a bootstrap filter."""
    *observation, phi, shock_cov = matrices
    rng, zero, covs, densities = np.random.default_rng(0), np.zeros(len(phi)), [], []
    states = rng.multivariate_normal(zero, long_run(phi, shock_cov), particles)
    for row in resid:
        cov, logs = given(states, row, *observation, nu)
        covs.append(cov.mean(axis=0))
        densities.append(special.logsumexp(logs) - np.log(particles))
        picks = np.searchsorted(special.softmax(logs).cumsum(), (np.arange(particles) + rng.random()) / particles)
        states = states[picks] @ phi.T + rng.multivariate_normal(zero, shock_cov, particles)
    return np.array(covs), np.array(densities)


def dense_latent(case, returns, params, mean_params):
    resid = dense.residuals(returns, mean_params)
    return resid, particle_filter(resid, system(params, case.assets, "industry"), params.get("nu"))[0]
