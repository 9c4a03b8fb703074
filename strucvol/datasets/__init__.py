"""Data to start with. Each function returns the data and a table of the assets."""

from strucvol.datasets._real import load_sp20
from strucvol.datasets._simulated import simulated, simulated_realized

__all__ = ["load_sp20", "simulated", "simulated_realized"]
