"""VCC: Tse and Tsui's varying conditional correlation."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from strucvol.base.likelihood import Setup
from strucvol.engines.dynamic.motion import Motion
from strucvol.engines.dynamic.moving import MovingCorrelation
from strucvol.engines.dynamic.targets import Target
from strucvol.exceptions import DataError, check_count
from strucvol.models._moving import MovingModel


class VCC(MovingModel):
    """Varying conditional correlation: `DCC` driven by the correlation of a moving window, not by outer products.

    Parameters
    ----------
    returns, formula, assets
        As in `DCC`, whose other options apply too, except ``corrected`` and ``moments``.
    window : int, optional
        The number of dates in the window: at least, and by default, the number of assets. The correlations stay at
        the target until the first window is full.
    """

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
        window: int | None = None,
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

    def _correlation(self, setup: Setup, options: Mapping[str, Any]) -> MovingCorrelation:
        motion = Motion(setup, options)
        least = max(setup.n, 2)
        window = least if options["window"] is None else options["window"]
        check_count("window", window, least=least)
        if 2 * window > setup.nobs and not setup.carried:
            raise DataError(
                f"A window of {window:,} dates needs at least {2 * window:,} rows, not {setup.nobs:,}. A window cannot "
                "be shorter than the number of assets, so with many assets use DCC."
            )
        return MovingCorrelation(setup, motion, Target.from_options(setup, motion, options), window=int(window))

    def _description(self) -> dict[str, str]:
        return super()._description() | {"window": str(self._options["window"] or len(self.tickers))}
