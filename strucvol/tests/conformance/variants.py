"""The cheap checks, for specifications that differ from a full case only in their equations."""

from strucvol.tests.conformance import test_conformance as conformance


def check_variant(case):
    res = case.fit(case.returns)
    assert res.converged
    conformance.test_likelihood_equals_dense_version(case, res)
    conformance.test_scores_equal_numerical_derivatives(case, res)
    conformance.test_first_forecast_is_the_next_filtered_covariance(case, res)
    conformance.test_simulation_retraces_the_whitened_residuals(case, res)
