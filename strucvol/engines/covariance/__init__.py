"""BEKK and VEC: the matrix recursion on the covariance of the returns themselves."""
