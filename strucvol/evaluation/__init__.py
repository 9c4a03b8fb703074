"""Backtests, losses and the comparison of models."""
