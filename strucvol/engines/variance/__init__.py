"""The vector recursion for variances: every model of the form V D R D V'."""
