from functools import partial

import strucvol as sv
from strucvol.tests.conformance.case import Case
from strucvol.tests.conformance.dense_bekk import bekk_map, covariances, vec_map


def bekk(name, formula, columns, fit_options=None, exempt=None, **options):
    dense = partial(covariances, bekk_map)
    return Case(name, sv.BEKK, formula, dense, options, fit_options or {}, exempt or {}, columns)


def vec(name, formula, columns, exempt=None, **options):
    return Case(name, sv.VEC, formula, partial(covariances, vec_map), options, {}, exempt or {}, columns)


CASES = [
    bekk("bekk-spatial", "market", 5, arch="1 + sector", garch="1 + market", dist="t", standardize=True),
    bekk("bekk-target-asym", None, 2, {"joint_mean": True}, intercept="target", asym="1", presample="backcast"),
    vec("vec-diagonal", None, 2, arch="by(pair)", garch="by(pair)"),
    vec("vec-either-target", None, 3, arch="1 + market", garch="1", pairs="either", intercept="target"),
]

# These differ only in their terms, which test_bekk.py checks at less cost.
VARIANTS = [
    bekk("bekk-per-asset", "sector:by(asset)", 7, arch="by(asset)*sector", garch="1"),
    bekk("bekk-full", None, 2, arch="full", garch="full"),
    bekk("bekk-lags", "market", 3, arch=["1", "1"], garch="1", presample="lagged", mean="ar"),
    bekk("bekk-factor", None, 3, factors=1),
    vec("vec-all", "market", 6, arch="by(sector) + sector", garch="1", pairs="all", asym="1"),
    vec("vec-matrix-diagonal", "market", 4, arch="by(size)", garch="1", dynamics="matrix-diagonal"),
    vec("vec-full", None, 2, arch="full", garch="1"),
]
