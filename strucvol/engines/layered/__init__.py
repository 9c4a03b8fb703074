"""Layers of score-driven variances around a constant correlation."""
