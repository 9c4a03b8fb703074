"""How a shock to one asset spreads through ``V D R D V'``."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from strucvol._typing import Array
from strucvol.base.transmission import APART, Runs, Transmission, accumulated
from strucvol.exceptions import StrucvolError
from strucvol.kernels.variance import VARIANCES
from strucvol.structure.formula import FULL

if TYPE_CHECKING:
    from strucvol.engines.variance.filtered import FilteredVariances

_FREE = "The rotation is free, so that a shock belongs to the asset that it is named after only by convention."


@dataclass(frozen=True)
class _Spread:
    """`mixing` gives a date's V, if that changes, which it does only at `starts`."""

    filtered: "FilteredVariances"
    mixing: Callable[[int], Array] | None
    starts: Array

    def runs(self, horizon: int, first: int) -> Runs:
        filtered, nobs = self.filtered, self.filtered.setup.nobs
        turns = np.flatnonzero(np.diff(filtered.dynamics.weights.first[:, :nobs], prepend=-1).any(axis=0))
        starts = np.unique(np.maximum(np.concatenate([[0], turns, self.starts]), first))
        of_shocks = lru_cache(1)(self._gains)
        for start, stop in zip(starts, [*starts[1:], nobs], strict=True):
            mixing = self.mixing(int(start)) if self.mixing else filtered.mixing
            squares = None if mixing is None else mixing**2
            if filtered.likelihood.driven_by_returns:
                gains = self._gains(start, horizon, squares)
            else:
                gains = of_shocks(turns[turns <= start].max(initial=0), horizon)
            # The rows are in standardised units, which their shares do not notice.
            yield gains if squares is None else squares @ gains, filtered.run.variances[start:stop]

    def _gains(self, date: int, horizon: int, driver_map: Array | None = None) -> Array:
        """Return what each shock adds to the shocks' variances, its own date included."""
        dynamics, coefs = self.filtered.dynamics, self.filtered.run.coefs
        news, totals = (
            dynamics.expected_matrices(table, driver_map, self.filtered.values, date)
            for table in (coefs * (dynamics.terms.source != VARIANCES)[:, None], coefs)
        )
        return np.eye(len(totals[0])) + accumulated(news, totals, horizon)


def transmission(filtered: "FilteredVariances", mixing: Callable[[int], Array] | None, starts: Array) -> Transmission:
    """Describe the spread of the structural shocks, if each belongs to an asset."""
    designs = [block.design for block in filtered.likelihood.mixing.blocks if block.design]
    if filtered.mixing is not None and not designs:
        raise StrucvolError(
            "The shocks of this model are common components, so no asset is their source. Use "
            "spillovers(method='generalized') or impulse_response."
        )
    is_free = any(FULL in term.factors for design in designs for term in design.terms)
    notes = [APART] * (filtered.correlation is not None) + [_FREE] * is_free
    return Transmission(_Spread(filtered, mixing, starts).runs, notes=notes)
