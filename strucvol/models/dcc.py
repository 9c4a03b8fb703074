"""DCC: dynamic conditional correlation."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from strucvol.base.likelihood import Likelihood, Setup
from strucvol.engines.correlation.two_step import TwoStepLikelihood
from strucvol.engines.dynamic.fisher import FisherCorrelation
from strucvol.engines.dynamic.motion import Motion
from strucvol.engines.dynamic.moving import MovingCorrelation
from strucvol.engines.dynamic.targets import Target
from strucvol.engines.variance.dynamics import Dynamics
from strucvol.exceptions import check_choice
from strucvol.models._moving import MovingModel


class DCC(MovingModel):
    """Dynamic conditional correlation: GARCH variances, and correlations that move around a target.

    With the standardised residuals z, ``Q[t] = R + A(z z' - R) + G(n n' - N) + B(Q[t-1] - R)``, where n is the negative
    part of the last z, and the correlations are Q scaled to a unit diagonal.

    Parameters
    ----------
    returns : DataFrame
        Dates x tickers.
    formula : str, optional
        The structure of the target R, as in `CCC`. By default R is the sample correlation.
    assets : DataFrame, optional
        Indexed by ticker, with the columns that the formulas use.
    corr_arch, corr_garch, corr_asym : str or list of str, optional
        Formulas for A, B and G. A list gives one per lag.
    dynamics : {"vec", "hadamard", "quadratic", "fisher"}
        How a formula acts on a matrix X: each term W as ``W X W'``, entry by entry, or the formula's whole matrix A as
        ``A X A'``. With ``"fisher"`` there is no Q: the parameter of an ``equal(...)`` or ``ar1(...)`` pattern moves on
        Fisher's z scale.
    pairs : {"both", "either"}
        With ``"either"``, a term of VEC dynamics acts as ``(W X + X W') / 2``.
    corrected : bool
        Use Aielli's form, in which z is multiplied by the root of Q's diagonal.
    moments : {"raw", "centered"}
        With ``"centered"``, R and N are the sample covariances of z and n, as in R's rmgarch.
    shrinkage : {"nonlinear"}, optional
        Shrink the eigenvalues of the sample target.
    targeting : bool, optional
        Estimate a structured target before the dynamics, as a constant correlation, and not with them. By default
        that is done above 30 assets, and whenever the likelihood is not the full one.
    likelihood : {"full", "subset", "pairs", "blocks"}, optional
        What the dynamics maximise: the likelihood on all dates or on a subset of them, or the composite likelihood of
        pairs or blocks of assets, adjacent in ticker order. By default ``"full"`` up to 120 assets, then ``"subset"``.
    every : int, optional
        Use the density of one date in so many. The recursion still runs over all. A subset's default grows with size.
    block_size : int, optional
        About how many assets a block holds; 50 by default.
    arch, garch, asym, weights, intercept, variance_exog, mean, lags, exog
        As in `CCC`.
    dist, margin_dist, presample, standardize, missing
        As in `CCC`, with ``missing="marginalize"``.

    Examples
    --------
    >>> import strucvol as sv
    >>> returns, assets = sv.datasets.load_sp20()
    >>> res = sv.DCC(returns.iloc[-1500:, :4]).fit()
    >>> list(res.params.index[-2:])
    ['corr_arch[own]', 'corr_garch[own]']
    """

    _MARGINALIZES = True

    def __init__(
        self,
        returns: Any,
        formula: str | None = None,
        *,
        assets: pd.DataFrame | None = None,
        corr_arch: str | Sequence[str] | None = "1",
        corr_garch: str | Sequence[str] | None = "1",
        corr_asym: str | Sequence[str] | None = None,
        dynamics: str = "vec",
        pairs: str = "both",
        corrected: bool = False,
        moments: str = "raw",
        shrinkage: str | None = None,
        targeting: bool | None = None,
        likelihood: str | None = None,
        every: int | None = None,
        block_size: int | None = None,
        arch: str | Sequence[str] | None = "by(asset)",
        garch: str | Sequence[str] | None = "by(asset)",
        asym: str | Sequence[str] | None = None,
        weights: Mapping[str, Any] | None = None,
        intercept: str = "by(asset)",
        variance_exog: Any = None,
        mean: str = "constant",
        lags: int | None = None,
        exog: Any = None,
        dist: str = "normal",
        margin_dist: str = "normal",
        presample: str = "sample",
        standardize: bool = False,
        missing: str = "raise",
    ) -> None:
        super().__init__(returns, locals())

    def _build(self, setup: Setup, options: Mapping[str, Any]) -> Likelihood:
        check_choice("dynamics", options["dynamics"], ("vec", "hadamard", "quadratic", "fisher"))
        if options["dynamics"] != "fisher":
            return super()._build(setup, options)
        correlation = FisherCorrelation(setup, options)
        return TwoStepLikelihood(setup, Dynamics(setup, options), correlation, options["margin_dist"])

    def _correlation(self, setup: Setup, options: Mapping[str, Any]) -> MovingCorrelation:
        motion = Motion(setup, options)
        target = Target.from_options(setup, motion, options)
        return MovingCorrelation(setup, motion, target, corrected=bool(options["corrected"]))
