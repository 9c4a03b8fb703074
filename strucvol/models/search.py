"""SEARCH: spatial effects in ARCH."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from strucvol.base.likelihood import Likelihood, Setup
from strucvol.base.model import VolatilityModel
from strucvol.engines.correlation.forms import make_correlation
from strucvol.engines.variance.autoregression import SpatialAutoregression
from strucvol.engines.variance.dynamics import Dynamics
from strucvol.engines.variance.likelihood import VarianceLikelihood
from strucvol.engines.variance.mixing import NoMixing
from strucvol.exceptions import FormulaError
from strucvol.structure.design import build_design
from strucvol.structure.formula import ASSET, Term, parse, unparse


class SEARCH(VolatilityModel):
    r"""Spatial effects in ARCH: each return loads on its neighbours', and what is left follows GARCH.

    Parameters
    ----------
    returns : DataFrame
        Dates x tickers, oldest first, in any unit.
    formula : str
        The matrix S, for example ``"market + sector*size"``. ``"1"`` means S = 0.
    assets : DataFrame, optional
        Indexed by ticker, with the columns that the formulas use.
    arch, garch, asym : str or list of str, optional
        Formulas for A, B and G. A list gives one formula per lag.
    corr : str, optional
        The correlation R of the shocks, by default the identity.
    weights : dict, optional
        Your own weight matrices. Their keys become formula terms.
    intercept : str
        Who shares an intercept: ``"by(asset)"``, any other ``by(...)`` or ``"1"``. ``"target"`` sets it so that the
        long-run variances are the sample's.
    variance_exog : DataFrame, optional
        Non-negative regressors in the variance, by date. A date's row must be known before that date.
    mean : {"constant", "zero", "ar", "var"}
        The conditional mean.
    lags : int, optional
        The order of an AR or VAR mean, by default 1.
    exog : DataFrame, optional
        Regressors in the mean, by date.
    dist : {"normal", "t"}
        The distribution of the shocks. The t is multivariate, and scaled to the same covariance.
    presample : {"sample", "backcast", "lagged"}
        The first variance is the shocks' mean square; or it follows from earlier squares and variances set to the
        backcast of ``arch``, or to that mean square.
    standardize : bool
        Divide each series by its standard deviation before the structure applies.
    missing : {"raise", "drop", "zero"}
        What to do about missing returns.

    Notes
    -----
    For residuals :math:`u_t`,

    .. math::

        u_t = S u_t + \eta_t, \qquad \operatorname{Var}_{t-1}(\eta_t) = \operatorname{diag}(h_t),

        h_t = \omega + A \eta_{t-1}^2 + G \min(\eta_{t-1}, 0)^2 + B h_{t-1}.

    References
    ----------
    Caporin, M. and Paruolo, P. (2005). Spatial effects in multivariate ARCH.

    Examples
    --------
    >>> import strucvol as sv
    >>> returns, assets = sv.datasets.simulated(12, 1000, rng=0)
    >>> res = sv.SEARCH.from_formula("market + sector", returns, assets).fit()
    >>> res.converged, res.forecast(10).variance.shape
    (True, (10, 12))
    """

    def __init__(
        self,
        returns: Any,
        formula: str | None = None,
        *,
        assets: pd.DataFrame | None = None,
        arch: str | Sequence[str] | None = "by(asset)",
        garch: str | Sequence[str] | None = "by(asset)",
        asym: str | Sequence[str] | None = None,
        corr: str | None = None,
        weights: Mapping[str, Any] | None = None,
        intercept: str = "by(asset)",
        variance_exog: Any = None,
        mean: str = "constant",
        lags: int | None = None,
        exog: Any = None,
        dist: str = "normal",
        presample: str = "sample",
        standardize: bool = False,
        missing: str = "raise",
    ) -> None:
        super().__init__(returns, locals())

    def _build(self, setup: Setup, options: Mapping[str, Any]) -> Likelihood:
        if options["formula"] is None:
            raise FormulaError("SEARCH needs a formula for S, such as 'market + sector'. '1' means S = 0.")
        design = build_design(options["formula"], "spatial", setup.universe, hollow=True, varying=True)
        mixing = SpatialAutoregression(setup, design) if design.operators else NoMixing(design)
        return VarianceLikelihood(setup, Dynamics(setup, options), mixing, make_correlation(options["corr"], setup))

    def _without_structure(self) -> tuple[dict[str, Any], dict[str, Any]]:
        own = Term(by=(ASSET,))
        separate: dict[str, Any] = {"formula": "1", "corr": None, "intercept": "by(asset)"}
        structured = dict(self._options) | {"intercept": "by(asset)"}
        has_effects = bool(self._options["corr"]) or any(term.factors for term in parse(self._options["formula"]))
        for option in ("arch", "garch", "asym"):
            formulas = self._options[option] or []
            lags = [parse(formula) for formula in ([formulas] if isinstance(formulas, str) else formulas)]
            owns = [[own] if terms else [] for terms in lags]
            separate[option] = [unparse(terms) for terms in owns]
            structured[option] = [unparse(a + b) for a, b in zip(owns, lags, strict=True)]
            has_effects |= any(term.factors for terms in lags for term in terms)
        return separate, structured if has_effects else structured | {"formula": "market"}
