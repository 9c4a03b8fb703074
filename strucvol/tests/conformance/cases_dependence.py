from functools import cache

import numpy as np

import strucvol as sv
from strucvol.tests.conformance import dense
from strucvol.tests.conformance.case import NOBS, Case, sample


def _parts(case, returns, params, mean_params):
    resid = dense.residuals(returns, mean_params)
    scale = dense.scale_of(case, resid)
    return resid, scale, dense.matrix(params, "spatial", case.assets), dense.intercept(params, case.assets, scale)


def moving_average(case, returns, params, mean_params):
    resid, scale, spatial, omega = _parts(case, returns, params, mean_params)
    mix = np.diag(scale) @ (np.eye(len(scale)) + spatial)
    shocks = np.linalg.solve(mix, resid.T).T
    return resid, [mix @ np.diag(row) @ mix.T for row in dense.variances(case, params, shocks, shocks, omega)]


def conditional(case, returns, params, mean_params):
    """Each date's covariance in the textbook form inv(I - S_t) L_t."""
    resid, scale, spatial, omega = _parts(case, returns, params, mean_params)
    partial, identity = (spatial + spatial.T) / 2, np.eye(len(scale))
    h = dense.variances(case, params, resid / scale, resid / scale, omega) * scale**2
    sizes = np.sqrt(h / np.diag(np.linalg.inv(identity - partial)))
    return resid, [np.linalg.solve(identity - partial * np.outer(d, 1 / d), np.diag(d**2)) for d in sizes]


def score_driven(case, returns, params, mean_params):
    """The score is a complex-step derivative of the density, so that no formula for it is shared with the library."""
    resid, scale, spatial, omega = _parts(case, returns, params, mean_params)
    n, nu, identity = len(scale), params.get("nu"), np.eye(len(scale))
    odds = np.linalg.norm(np.linalg.matrix_power(np.linalg.inv(identity - spatial) - identity, 4)) ** 0.25

    equal = np.array([[params.get(f"corr[equal(sector), {sector}]", 0.0)] for sector in case.assets["sector"]])
    correlation = identity + equal * (dense.weights("sector", case.assets) > 0)

    def covariance(h):
        return correlation * np.sqrt(np.outer(h, h))

    def unmixing(state):
        return identity - (1 + odds) / (odds + np.exp(-state)) * spatial

    def log_density(state, u, h):
        distance = unmixing(state) @ u @ np.linalg.solve(covariance(h), unmixing(state) @ u)
        tail = distance if nu is None else (nu + n) * np.log(1 + distance / (nu - 2))
        return np.log(np.linalg.det(unmixing(state))) - tail / 2

    level = ((resid / scale @ unmixing(0).T) ** 2).mean(axis=0)
    lags = [[dense.matrix(params, name + k, case.assets) for name in ("arch", "asym", "garch")] for k in ("", "2")]
    past, state, covariances = [(level, level / 2, level)] * 2, 0.0, []
    for t, u in enumerate(resid / scale):
        h = omega + sum(m @ x for k, lag in enumerate(lags, 1) for m, x in zip(lag, past[-k], strict=True))
        h = level if t == 0 and "presample" not in case.options else h
        mix, shock = np.diag(scale) @ np.linalg.inv(unmixing(state)), unmixing(state) @ u
        covariances.append(mix @ covariance(h) @ mix.T)
        past.append((shock**2, np.minimum(shock, 0) ** 2, h))
        score = log_density(state + 1e-20j, u, h).imag / 1e-20
        state = params["strength[score]"] * score + params["strength[persistence]"] * state
    return resid, covariances


@cache
def moving_sample(columns):
    returns, assets = sample()
    options = {"assets": assets, "arch": "1", "garch": "1", "mean": "zero", "strength": "score"}
    truth = [0.5, *np.linspace(0.06, 0.16, columns), 0.1, 0.78, 0.12, 0.9]
    model = sv.SEARCH(returns.iloc[:50, :columns], "market", dist="t", **options)
    return model.fix(np.insert(truth, -2, 10.0)).simulate(len(returns), 2, start="long_run").set_axis(returns.index)


class MovingCase(Case):
    """The common sample has a constant strength, under which the persistence is not identified."""

    @property
    def returns(self):
        return moving_sample(self.columns).iloc[:NOBS]

    @property
    def later(self):
        return moving_sample(self.columns).iloc[NOBS:]


def constant(name, formula, version, fit_options=None, **options):
    return Case(name, sv.SEARCH, formula, version, options, fit_options or {})


def moving(name, formula, fit_options=None, columns=7, **options):
    exempt = {"longer_forecasts_equal_simulation": "beyond one step the expected state stands in for the unknown one"}
    options["strength"] = "score"
    return MovingCase(name, sv.SEARCH, formula, score_driven, options, fit_options or {}, exempt, columns)


CASES = [
    constant("sma", "(market + sector):by(asset)", moving_average, dependence="sma", standardize=True),
    constant("sma-t", "market + industry", moving_average, {"joint_mean": True}, dependence="sma", dist="t", garch="1"),
    constant("car", "market:by(size) + sector", conditional, dependence="car", arch="1", garch="1", intercept="1"),
    Case("switching", sv.SEARCH, "market", dense.search, {"garch": "1"}, {"method": "switching"}, columns=3),
    moving("strength-corr", "market", columns=6, arch="1", garch="1", corr="equal(sector)"),
    moving(
        "strength-t",
        "market:by(size)",
        {"joint_mean": True},
        columns=3,
        arch=["1 + market", "1"],
        garch="1",
        asym="1",
        dist="t",
        presample="lagged",
        standardize=True,
    ),
]
