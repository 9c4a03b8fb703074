"""From a formula to a correlation structure."""

from strucvol.base.likelihood import Setup
from strucvol.engines.correlation.constant import ConstantCorrelation
from strucvol.engines.correlation.pairwise import FreeCorrelation, identity
from strucvol.engines.correlation.sample import SampleCorrelation
from strucvol.exceptions import FormulaError, StrucvolError, check_choice
from strucvol.structure.formula import FULL, parse

MOST_FREE_ASSETS = 30  # beyond this, a free correlation is held as sample moments


def make_correlation(formula: str | None, setup: Setup) -> ConstantCorrelation | None:
    """Return the structure that the option ``corr`` names, or None for the identity."""
    if formula is None or not any(term.factors or term.by for term in parse(formula, "corr")):
        return None
    return make_structure(formula, setup, "corr")


def make_structure(
    formula: str | None, setup: Setup, name: str = "spatial", shrinkage: str | None = None, as_moments: bool = False
) -> ConstantCorrelation:
    """Return the structure that a formula names. Without a formula it is free.

    Parameters
    ----------
    name : str
        What the parameters' names start with. Those of a free correlation always start with ``corr``.
    as_moments : bool
        Hold a free correlation as sample moments however few the assets, as the target of a recursion is.
    """
    option = "corr" if name == "corr" else "formula"
    terms = [term for term in parse("full" if formula is None else formula, option) if term.factors or term.by]
    is_free = any(FULL in term.factors for term in terms)
    if is_free and (len(terms) > 1 or len(terms[0].factors) > 1):
        raise FormulaError(f"In {option}={formula!r}, 'full' frees every correlation, so it must stand alone.")
    if shrinkage is not None:
        check_choice("shrinkage", shrinkage, ["nonlinear"])
        if not is_free:
            raise StrucvolError(f"shrinkage applies to a free correlation only. Drop it, or drop {option}={formula!r}.")
    if is_free:
        if shrinkage or as_moments or setup.n > MOST_FREE_ASSETS:
            return SampleCorrelation(setup, shrunk=bool(shrinkage))
        return FreeCorrelation(setup, name.replace("spatial", "corr"))
    if not terms:
        return identity(setup, name)
    raise FormulaError(f"{option}={formula!r} names no correlation structure.")
