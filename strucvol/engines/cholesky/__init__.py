"""Cholesky GARCH: each asset is regressed on those before it, and the innovations follow GARCH."""
