"""Standard errors and tests: arrays in, test results out."""
