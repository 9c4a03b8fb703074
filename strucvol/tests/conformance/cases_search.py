import strucvol as sv
from strucvol.tests.conformance import dense
from strucvol.tests.conformance.case import Case


def search(name, formula, fit_options=None, columns=7, **options):
    return Case(name, sv.SEARCH, formula, dense.search, options, fit_options or {}, columns=columns)


CASES = [
    search("search", "market + sector"),
    search("search-one-asset", "1", columns=1, presample="backcast", asym="1"),
    search("search-per-asset-t", "market:by(asset) + sector", dist="t", asym="by(asset)", presample="lagged"),
    search("search-spillovers", "market + industry", arch="by(sector) + sector", garch="1 + market", asym="1 + market"),
    search("search-standardized", "market + sector*size", standardize=True, arch="1 + sector", intercept="by(sector)"),
    search("search-lags-var", "market", arch=["1", "1 + sector"], garch=["1", "1"], mean="var", dist="t"),
    search("search-target", "market", intercept="target", arch="by(asset)", garch="1", asym="1"),
    search("search-target-spillovers", "sector", intercept="target", arch="1 + sector", garch="1", standardize=True),
    search("search-joint-ar", "sector:by(sector) + market", {"joint_mean": True}, mean="ar", lags=2, garch="1"),
]
