"""Stochastic volatility: log variances that follow a vector autoregression and are never seen."""
