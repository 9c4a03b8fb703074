"""Weights, formulas and the matrices that they describe."""
