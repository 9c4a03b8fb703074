"""Diagnostics of Markov chains, as defined by Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

Draws have the shape chains x draws x parameters.
"""

import numpy as np
from scipy import fft, special, stats

from strucvol._typing import Array


def _halves_as_normal_scores(draws: Array) -> Array:
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    ranks = stats.rankdata(halves.reshape(-1, draws.shape[2]), axis=0)
    return special.ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(halves.shape)


def _variances(scores: Array) -> tuple[Array, Array]:
    """Return the variance within chains, and the estimate of the posterior's that adds the one between them."""
    within = scores.var(axis=1, ddof=1).mean(axis=0)
    return within, within * (1 - 1 / scores.shape[1]) + scores.mean(axis=1).var(axis=0, ddof=1)


def r_hat(draws: Array) -> Array:
    """Return the larger of the rank-normalised split R-hat of the draws and of their distances from the median."""
    folded = np.abs(draws - np.median(draws, axis=(0, 1)))
    pairs = (_variances(_halves_as_normal_scores(series)) for series in (draws, folded))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(np.max([total / within for within, total in pairs], axis=0))


def effective_size(draws: Array) -> Array:
    """Return the bulk effective sample size, with Geyer's initial monotone sequence."""
    scores = _halves_as_normal_scores(draws)
    (chains, length, count), (within, total) = scores.shape, _variances(scores)
    spectra = np.abs(fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * length, axis=1)) ** 2
    covariances = fft.irfft(spectra.mean(axis=0), axis=0)[: length - length % 2] / length
    with np.errstate(divide="ignore", invalid="ignore"):
        correlations = 1 - (within - covariances) / total
    correlations[0] = 1
    pairs = np.minimum.accumulate(correlations.reshape(-1, 2, count).sum(axis=1), axis=0)
    time = 2 * np.maximum(pairs, 0).sum(axis=0) - 1
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))
