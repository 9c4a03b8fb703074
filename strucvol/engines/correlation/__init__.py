"""Correlation structures, constant and moving."""
