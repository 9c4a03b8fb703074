"""A free correlation that is held as sample moments, not as parameters."""

import numpy as np

from strucvol._typing import Array
from strucvol.base.likelihood import Setup
from strucvol.base.parameters import Values
from strucvol.engines.correlation.constant import ConstantCorrelation, Formed, invert, normalise, second_moments
from strucvol.engines.correlation.shrinkage import shrink
from strucvol.engines.variance.correlation import INFLUENCE
from strucvol.exceptions import DataError, InfeasibleError

_KEY = "correlation"


def check_enough_dates(setup: Setup) -> None:
    """Refuse a free correlation whose sample version is singular."""
    if setup.nobs <= setup.n and "scale" not in setup.carried:
        raise DataError(
            f"A free correlation of {setup.n:,} assets needs more dates than assets, not {setup.nobs:,}. Give it a "
            "structure, such as 'market + sector', or use shrinkage='nonlinear' where the model has that option."
        )


def check_not_redundant(matrix: Array, setup: Setup) -> None:
    """Refuse a singular sample correlation, and name an asset that causes it."""
    try:
        invert(matrix)
    except InfeasibleError:
        culprit = setup.universe.tickers[np.abs(np.linalg.eigh(matrix)[1][:, 0]).argmax()]
        raise DataError(
            f"The standardised residuals of {culprit} are a combination of other assets', so a free correlation is "
            "singular. Drop that column."
        ) from None


class SampleCorrelation(ConstantCorrelation):
    """The uncentred sample correlation of z, perhaps with its eigenvalues `shrunk`."""

    def __init__(self, setup: Setup, shrunk: bool = False) -> None:
        if not shrunk:
            check_enough_dates(setup)
        self.setup, self.shrunk = setup, shrunk and setup.n > 1
        self.moment_count = setup.n * (setup.n - 1) // 2
        how = "the sample's after nonlinear shrinkage" if shrunk else "the sample's"
        self.notes = [
            f"The {self.moment_count:,} free correlations are {how}. They count in AIC and BIC, but are not in params."
        ]

    def form(self, values: Values, z: Array) -> Formed:
        if _KEY in self.setup.carried:
            return Formed(self.setup.carried[_KEY], lambda slope, grads, wanted: None)
        matrix, first = normalise(second_moments(z))
        steps = [first]
        if self.shrunk:
            shrunk, second = shrink(matrix, len(z) - len(self.setup.mean.regressor_names))
            matrix, third = normalise((shrunk + shrunk.T) / 2)
            steps += [second, third]

        def backward(slope: Array, grads: Values, wanted: bool) -> Array | None:
            if not wanted:
                return None
            for step in reversed(steps):
                slope = step(slope)
            half = z @ (slope / len(z))
            grads[INFLUENCE] = grads.get(INFLUENCE, 0.0) + np.einsum("ti,ti->t", half, z)
            return 2 * half

        return Formed(matrix, backward)

    def start(self, z: Array) -> Values:
        check_not_redundant(self.form({}, z).matrix, self.setup)
        return {}

    def carried(self, values: Values, z: Array) -> dict[str, Array]:
        return {_KEY: self.form(values, z).matrix}
