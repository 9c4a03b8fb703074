from functools import cache

import numpy as np

import strucvol as sv
from strucvol.tests.conformance import dense_dcc
from strucvol.tests.conformance.case import NOBS, Case, sample


@cache
def moving_sample():
    """The assets of the common sample, with correlations that move."""
    returns, assets = sample()
    model = sv.DCC(returns, assets=assets, arch="1", garch="1", corr_asym="1", dist="t")
    truth = [*np.linspace(0.1, 0.25, 7), 0.08, 0.84, 0.05, 0.03, 0.86, 10.0]
    return model.fix(truth).simulate(len(returns), rng=2, start="long_run").set_axis(returns.index)


class MovingCase(Case):
    @property
    def returns(self):
        return moving_sample().iloc[:NOBS, : self.columns]

    @property
    def later(self):
        return moving_sample().iloc[NOBS:, : self.columns]


def case(name, model, formula=None, columns=7, exempt=None, **options):
    options = {"arch": "1", "garch": "1"} | options
    return MovingCase(name, model, formula, dense_dcc.covariances, options, exempt=exempt or {}, columns=columns)


CASES = [
    case("dcc", sv.DCC, columns=3, arch="by(asset)", garch="by(asset)"),
    case("dcc-corrected-asym-t", sv.DCC, columns=4, corrected=True, corr_asym="1", dist="t"),
    case("dcc-hadamard-pairs", sv.DCC, columns=6, dynamics="hadamard", corr_arch="by(sector)", likelihood="pairs"),
    case("vcc-quadratic", sv.VCC, columns=3, dynamics="quadratic", window=4),
    case("deco-blocks-t", sv.DECO, "industry", dist="t"),
    case("dcc-structured-subset", sv.DCC, "market + sector", every=2, arch="1 + market"),
]
