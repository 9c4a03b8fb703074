"""Correlations that follow a matrix recursion around a target: DCC, VCC and DECO."""
