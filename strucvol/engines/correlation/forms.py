"""From the option ``corr`` to a correlation structure."""

from strucvol.base.likelihood import Setup
from strucvol.engines.variance.correlation import Correlation
from strucvol.exceptions import FormulaError


def make_correlation(formula: str | None, setup: Setup) -> Correlation | None:
    """Return the structure that a formula names, or None for the identity."""
    if formula is None:
        return None
    raise FormulaError(f"corr={formula!r} names no correlation structure.")
