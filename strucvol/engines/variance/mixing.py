"""How structural shocks are mixed into returns: the V of ``V D R D V'``."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from strucvol._typing import Array
from strucvol.base.parameters import Block, Values
from strucvol.structure.design import Design


@dataclass(frozen=True)
class Unmixed:
    """Structural shocks, and the way back for gradients.

    Attributes
    ----------
    log_det : float or ndarray
        The log-determinant of the map from residuals to shocks: one number, or one per date.
    backward : callable
        Takes the gradient in the shocks, the gradients to fill in (with the determinant's share), and whether the
        gradient in the residuals is wanted, which it then returns. It may overwrite its first argument.
    """

    shocks: Array
    log_det: float | Array
    backward: Callable[[Array, Values, bool], Array | None]


class Mixing(ABC):
    """A linear map from residuals to structural shocks.

    Attributes
    ----------
    is_local : bool
        Whether the blocks have designs, and an asset's column of their tables moves that asset's shock only.
    """

    blocks: Sequence[Block] = ()
    notes: Sequence[str] = ()
    is_local = False

    @abstractmethod
    def unmix(self, values: Values, resid: Array, determinant: bool = True) -> Unmixed:
        """Recover the shocks. Without `determinant`, a local mixing leaves it out of the value and the gradient."""

    @abstractmethod
    def matrix(self, values: Values) -> Array | None:
        """Return V, or None for the identity."""

    def start(self, resid: Array) -> Values:
        """Return start values."""
        return {}


class NoMixing(Mixing):
    """The residuals are the shocks. An empty `design` is kept for its record of what was dropped."""

    def __init__(self, design: Design | None = None) -> None:
        self.blocks = [Block.of_design("spatial", design)] if design else []

    def unmix(self, values: Values, resid: Array, determinant: bool = True) -> Unmixed:
        return Unmixed(resid, 0.0, lambda g_shocks, grads, wanted: g_shocks)

    def matrix(self, values: Values) -> Array | None:
        return None
