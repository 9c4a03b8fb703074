"""What the sampling error of a variance target adds to the scores."""

from typing import TYPE_CHECKING

import numpy as np

from strucvol._typing import Array
from strucvol.inference.differences import jacobian
from strucvol.kernels.variance import NEGATIVES, VARIANCES

if TYPE_CHECKING:
    from strucvol.engines.variance.likelihood import VarianceLikelihood


def target_influence(likelihood: "VarianceLikelihood", params: Array) -> Array:
    """Return each date's effect on the target: dates x assets.

    Squared shocks are serially correlated, so their mean is written in its innovations. With ``P = A + G/2 + B``
    summed over lags, ``(I - P)(mean(e) - target) = (I - B) mean(e - h) + G mean(negative part - e/2)``.
    """
    dynamics, layout, n = likelihood.dynamics, likelihood.layout, likelihood.setup.n
    values = layout.values(params)
    run = likelihood.run(values)[1]
    squares = run.shocks**2
    surprises = squares - run.variances[:-1]
    if gaps := likelihood.setup.gaps:
        surprises = gaps.filled(surprises)
    innovations = surprises.copy()
    for lag in dynamics.lags:
        if lag.source == VARIANCES:
            innovations -= surprises @ lag.design.dense(run.coefs[lag.rows]).T
        elif lag.source == NEGATIVES:
            innovations += (squares * ((run.shocks < 0) - 0.5)) @ lag.design.dense(run.coefs[lag.rows]).T
    total = dynamics.expected_matrices(run.coefs, None).sum(axis=0)
    return np.linalg.solve(np.eye(n) - total, innovations.T).T / likelihood.setup.counts


def score_correction(likelihood: "VarianceLikelihood", params: Array, first: int) -> Array:
    """Return each date's effect, through the target, on the scores of the parameters from `first` on."""
    layout, influence = likelihood.layout, target_influence(likelihood, params)

    def target_slope(x: Array) -> Array:
        return likelihood.gradients(likelihood.evaluate(layout.values(x)))["target"]

    return influence @ jacobian(target_slope, params, layout.typical, range(first, len(params)))
