"""Principal components as the variance engine's shocks."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from strucvol._typing import Array
from strucvol.base.likelihood import Filtered, Setup
from strucvol.base.parameters import Values
from strucvol.base.transmission import COMPONENTS, Transmission
from strucvol.engines.variance.filtered import FilteredVariances
from strucvol.engines.variance.likelihood import VarianceLikelihood
from strucvol.engines.variance.mixing import Mixing, Unmixed
from strucvol.engines.variance.series import PartialDynamics, setup_for
from strucvol.exceptions import DataError, StrucvolError, check_count
from strucvol.structure.universe import Universe

_KEY = "components"


def principal_axes(resid: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of the second moments, largest first, and eigenvectors whose sums are positive."""
    sizes, axes = np.linalg.eigh(resid.T @ resid / len(resid))
    # The cubes decide where the sum is zero, as with two standardised assets. Neither depends on the columns' order.
    return sizes[::-1], np.ascontiguousarray((axes * np.where((axes + 1e-6 * axes**3).sum(axis=0) < 0, -1, 1))[:, ::-1])


class Rotation(Mixing):
    """An orthogonal V that is held as sample moments."""

    def __init__(self, axes: Array) -> None:
        self.axes = axes

    def unmix(self, values: Values, resid: Array, determinant: bool = True) -> Unmixed:
        return Unmixed(resid @ self.axes, 0.0, lambda slope, grads, wanted: slope @ self.axes.T if wanted else None)

    def matrix(self, values: Values) -> Array:
        return self.axes


class ComponentLikelihood(VarianceLikelihood):
    """The leading principal components follow GARCH, and the others have constant variances."""

    def __init__(self, setup: Setup, options: Mapping[str, Any]) -> None:
        count = setup.n if options["components"] is None else options["components"]
        check_count("components", count)
        if count > setup.n:
            raise StrucvolError(f"components={count} exceeds the {setup.n} assets. Leave it out to use them all.")
        resid = setup.mean.held_resid / setup.scale
        self.axes = setup.carried[_KEY] if _KEY in setup.carried else _checked_axes(resid, setup)
        universe = Universe(pd.Index([f"PC{k + 1}" for k in range(setup.n)]), None)
        dynamics = PartialDynamics(setup_for(setup, resid @ self.axes, universe), options, np.arange(setup.n) < count)
        super().__init__(replace(setup, universe=universe), dynamics, Rotation(self.axes))
        self.moment_count += setup.n * (setup.n - 1) // 2
        self.notes = [
            "The loadings are the sample's. They count in AIC and BIC, and standard errors take them as known."
        ]

    def filter(self, params: Array) -> Filtered:
        return _FilteredComponents(self, self.layout.values(params))


def _checked_axes(resid: Array, setup: Setup) -> Array:
    if setup.nobs <= setup.n:
        raise DataError(
            f"The principal components of {setup.n:,} assets need more dates than assets, not {setup.nobs:,}. "
            "Add rows, or use FactorGARCH."
        )
    sizes, axes = principal_axes(resid)
    if not sizes[-1] > 1e-13 * sizes[0]:
        raise DataError(
            f"The returns of {setup.universe.tickers[np.abs(axes[:, -1]).argmax()]} are a combination of other "
            "assets', or in a far smaller unit. Drop that column, or use standardize=True."
        )
    return axes


class _FilteredComponents(FilteredVariances):
    def transmission(self) -> Transmission:
        raise StrucvolError(COMPONENTS)

    def carried(self) -> dict[str, Array]:
        assert self.mixing is not None
        return super().carried() | {_KEY: self.mixing}
