"""Data to start with. Each function returns ``(returns, assets)``."""

from strucvol.datasets._real import load_sp20
from strucvol.datasets._simulated import simulated

__all__ = ["load_sp20", "simulated"]
