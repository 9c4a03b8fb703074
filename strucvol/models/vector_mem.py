"""The vector multiplicative error model of realized variances."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from strucvol.base.likelihood import Likelihood, Setup
from strucvol.engines.correlation.forms import make_structure
from strucvol.engines.realized.multiplicative import Copula, GammaLikelihood
from strucvol.engines.realized.stages import RealizedLikelihood
from strucvol.engines.variance.dynamics import Dynamics
from strucvol.engines.variance.likelihood import VarianceLikelihood
from strucvol.models._realized import RealizedModel, unpacked


class VectorMEM(RealizedModel):
    r"""Realized variances as their expectation times a positive error, with spillovers between assets.

    Parameters
    ----------
    realized : DataFrame or ndarray
        Positive variances, dates x tickers, or matrices as for `WishartAR`. Matrices give their diagonals, and their
        mean correlation turns the expected variances into covariances.
    formula : str, optional
        The correlation of the errors' normal copula, as in `CCC`. ``"1"`` makes them independent, and without a
        formula it is free. It shapes simulations only.
    assets : DataFrame, optional
        Indexed by ticker, with the columns that the formulas use.
    arch, garch : str or list of str, optional
        Formulas for A and B, such as ``"by(asset) + sector"``. A list gives one formula per lag.
    weights, intercept, variance_exog, presample
        As in `SEARCH`.
    standardize : bool
        Divide each series by its mean before the structure applies.

    Notes
    -----
    .. math::

        x_t = \mu_t \circ \varepsilon_t, \qquad \mu_t = \omega + A x_{t-1} + B \mu_{t-1}.

    The quasi-likelihood takes the errors as independent and gamma, with a mean of 1 and one ``shape``. It is
    consistent whatever their distribution.

    References
    ----------
    Cipollini, F., Engle, R. F. and Gallo, G. M. (2006). Vector multiplicative error models: representation and
    inference.

    Caporin, M. and Paruolo, P. (2009). Structured multivariate volatility models.

    Examples
    --------
    >>> import strucvol as sv
    >>> realized, assets = sv.datasets.simulated_realized(4, 300, rng=0)
    >>> res = sv.VectorMEM(realized, assets=assets, arch="1 + sector", garch="1").fit()
    >>> res.converged, res.forecast(5).variance.shape
    (True, (5, 4))
    """

    _DESCRIBES, _DENSITY, _TAKES_VARIANCES = "realized variances", "gamma", True

    def __init__(
        self,
        realized: Any,
        formula: str | None = None,
        *,
        assets: pd.DataFrame | None = None,
        arch: str | Sequence[str] | None = "by(asset)",
        garch: str | Sequence[str] | None = "by(asset)",
        weights: Mapping[str, Any] | None = None,
        intercept: str = "by(asset)",
        variance_exog: Any = None,
        presample: str = "sample",
        standardize: bool = False,
    ) -> None:
        super().__init__(realized, locals())

    def _build(self, setup: Setup, options: Mapping[str, Any]) -> Likelihood:
        first = GammaLikelihood(VarianceLikelihood(setup, Dynamics(setup, {**options, "asym": None})))
        corr = setup.carried.get("realized_corr")
        if corr is None and options["realized"] is not None:
            roots = setup.mean.y
            corr = (unpacked(options["realized"], setup.n) / (roots[:, :, None] * roots[:, None])).mean(axis=0)
        return RealizedLikelihood(Copula(first, make_structure(options["formula"], setup), corr))
