"""How a shock to one asset spreads through ``V D R D V'``."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import repeat
from typing import TYPE_CHECKING

import numpy as np

from strucvol._typing import Array
from strucvol.base.transmission import APART, Runs, Transmission, accumulated
from strucvol.kernels.variance import VARIANCES
from strucvol.structure.formula import FULL

if TYPE_CHECKING:
    from strucvol.engines.variance.filtered import FilteredVariances

Mixings = Callable[[Array], Iterable[Array]]
_FREE = "The rotation is free, so that a shock belongs to the asset that it is named after only by convention."


@dataclass(frozen=True)
class _Spread:
    """If V changes, which it does only at `starts`, `mixings` yields it for each of some rising dates."""

    filtered: "FilteredVariances"
    mixings: Mixings | None
    starts: Iterable[int]

    def runs(self, horizon: int, first: int) -> Runs:
        filtered, nobs = self.filtered, self.filtered.setup.nobs
        turns = np.flatnonzero(np.diff(filtered.dynamics.weights.first[:, :nobs], prepend=-1).any(axis=0))
        starts = np.unique(np.maximum(np.array([0, *turns, *self.starts]), first))
        of_shocks = lru_cache(1)(self._gains)
        mixings = self.mixings(starts) if self.mixings else repeat(filtered.mixing)
        for start, stop, mixing in zip(starts, [*starts[1:], nobs], mixings, strict=False):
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


def transmission(
    filtered: "FilteredVariances", mixings: Mixings | None = None, starts: Iterable[int] = (), notes: Iterable[str] = ()
) -> Transmission:
    """Describe the spread of the structural shocks, each of which must belong to an asset."""
    designs = [block.design for block in filtered.likelihood.mixing.blocks if block.design]
    is_free = any(FULL in term.factors for design in designs for term in design.terms)
    notes = [*notes, *[APART] * (filtered.correlation is not None), *[_FREE] * is_free]
    return Transmission(_Spread(filtered, mixings, starts).runs, notes=notes)
