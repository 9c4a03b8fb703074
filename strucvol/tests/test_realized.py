"""The models of realized covariances. They have no returns, so the conformance suite's checks are restated here."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime

import strucvol as sv
from strucvol.engines.realized.recursion import noncentral_wishart
from strucvol.tests.conformance import dense

N, NOBS = 4, 400
MODELS = {
    "war-spatial": (sv.WishartAR, "market:by(asset)", {"arch": "by(asset)*market"}),
    "war-full": (sv.WishartAR, None, {"arch": "full"}),
    "war-lags": (sv.WishartAR, "1", {"arch": ["1 + sector", "1"], "standardize": True}),
    "mem": (sv.VectorMEM, "market + variances(unit)", {"arch": "1 + sector", "garch": "1", "standardize": True}),
}


@cache
def data():
    realized, assets = sv.datasets.simulated_realized(N, NOBS + 20, rng=1)
    return realized[: N * NOBS], realized[N * NOBS :], assets


def cube(stacked):
    return stacked.to_numpy().reshape(-1, stacked.shape[1], stacked.shape[1])


def build(name, realized):
    model, formula, options = MODELS[name]
    return model(realized, formula, assets=data()[2], **options)


@cache
def _fit(name):
    return build(name, data()[0]).fit()


@pytest.fixture(params=MODELS)
def name(request):
    return request.param


@pytest.fixture
def res(name):
    return _fit(name)


def covariances(res):
    return np.array([cov.to_numpy() for _, cov in res.iter_cov()])


def interior(res):
    """A point off the maximum and off every bound, where no term vanishes."""
    params = res.params * 0.9 + 0.01
    params[params.index.str.startswith(("arch2", "garch"))] = 0.2
    return params.where(~params.index.isin(["df"]), 7.5)


def dense_wishart(params, matrices, assets, scale):
    if "omega_root[A1, A1]" in params:
        root = np.array([[params.get(f"omega_root[{a}, {b}]", 0.0) for b in assets.index] for a in assets.index])
    else:
        unmixing = np.eye(N) - dense.matrix(params, "spatial", assets) * np.outer(scale, 1 / scale)
        root = np.linalg.inv(unmixing) * np.sqrt(params[[f"omega[{ticker}]" for ticker in assets.index]].to_numpy())
    if "arch[full, A1, A2]" in params:
        lags = [np.array([[params[f"arch[full, {a}, {b}]"] for b in assets.index] for a in assets.index])]
    else:
        lags = [dense.matrix(params, option, assets) * np.outer(scale, 1 / scale) for option in ("arch", "arch2")]
    past = [matrices.mean(axis=0)] * 2 + list(matrices)
    means = [root @ root.T + sum(a @ past[t + 1 - k] @ a.T for k, a in enumerate(lags)) for t in range(len(matrices))]

    def densities(df):
        return np.array([stats.wishart.logpdf(y, df, v / df) for y, v in zip(matrices, means, strict=True)])

    return means, densities(optimize.minimize_scalar(lambda df: -densities(df).sum(), bounds=(N, 200)).x)


def dense_mem(params, matrices, assets, scale):
    x = np.einsum("tii->ti", matrices)
    arch, garch = (
        dense.matrix(params, option, assets) * np.outer(scale, 1 / scale) ** 2 for option in ("arch", "garch")
    )
    mu = [x.mean(axis=0)]
    for row in x[:-1]:
        mu.append(params[[f"omega[{ticker}]" for ticker in assets.index]].to_numpy() + arch @ row + garch @ mu[-1])
    corr = np.mean([y / np.sqrt(np.outer(row, row)) for y, row in zip(matrices, x, strict=True)], axis=0)
    densities = stats.gamma.logpdf(x, params["shape"], scale=np.array(mu) / params["shape"]).sum(axis=1)
    return [corr * np.sqrt(np.outer(row, row)) for row in mu], densities


def test_fit_converges(res):
    assert res.converged
    assert res.llf == pytest.approx(res.model.loglikeobs(res.params).sum())
    assert res.llf > res.model.loglike(res.model.start_params)
    assert (res.bse[~res.on_bound] >= 0).all()
    assert "normal" not in str(res.summary())
    assert_allclose(res.std_resid - 1, res.resid / res.conditional_volatility**2)
    assert_allclose(res.resid + res.conditional_volatility**2, np.einsum("tii->ti", cube(data()[0])))


def test_likelihood_equals_dense_version(name, res):
    realized, params = data()[0][: N * 30], interior(res)
    matrices, fixed = cube(realized), build(name, realized).fix(params)
    scale = np.sqrt(matrices.mean(axis=0).diagonal()) if "standardize" in MODELS[name][2] else np.ones(N)
    means, densities = (dense_mem if name == "mem" else dense_wishart)(params, matrices, data()[2], scale)
    assert_allclose(covariances(fixed), means, rtol=1e-9)
    assert_allclose(fixed.model.loglikeobs(params), densities, atol=1e-4)


def test_scores_equal_numerical_derivatives(name, res):
    model, point = build(name, data()[0][: N * 80]), interior(res).to_numpy()
    dated = approx_fprime(point, model.loglikeobs, 2e-6, centered=True)
    assert_allclose(model.score(point), dated.sum(axis=0), rtol=1e-5, atol=1e-5)
    assert_allclose(model.score_obs(point), dated, rtol=1e-4, atol=1e-5)
    assert_allclose(model.hessian(point), approx_fprime(point, model.score, 2e-6, centered=True), rtol=1e-4, atol=1e-2)


def test_forecasts_equal_filtering_simulation_and_the_long_run(name, res):
    later, paths = data()[1], 5000
    fixed = res.model.fix(interior(res)).append(8 * later[:N])
    forecast = fixed.forecast(4)
    assert_allclose(forecast.cov(1), fixed.append(later[N:]).conditional_cov(later.index[N][0]))
    draws = fixed.simulate(4, rng=0, paths=paths).to_numpy().reshape(paths, 4, -1)
    expected = forecast.variance if name == "mem" else [forecast.cov(step).to_numpy().ravel() for step in range(1, 5)]
    assert np.abs((draws.mean(axis=0) - np.array(expected)) / draws.std(axis=0)).max() < 4.5 / np.sqrt(paths)
    far, limit = fixed.forecast(400), fixed.long_run_cov()
    assert_allclose(far.cov(400), limit, rtol=1e-6, atol=1e-12)
    gaps = [np.trace(far.cov(step) - limit) for step in (40, 41)]
    assert gaps[1] / gaps[0] == pytest.approx(fixed.persistence, abs=0.02)


def test_estimates_recover_simulated_truth(name, res):
    truth = interior(res)
    again = build(name, res.model.fix(truth).simulate(1200, rng=5)).fit()
    assert again.converged
    assert ((again.params - truth) / again.bse).abs().max(skipna=False) < 4


def test_order_and_unit_change_nothing(name, res):
    tickers = ["A3", "A1", "A4", "A2"]
    other = build(name, data()[0][tickers] * 1e-4).fit()
    entries = N if name == "mem" else N * (N + 1) / 2
    assert other.llf + NOBS * entries * np.log(1e-4) == pytest.approx(res.llf, abs=1e-3)
    assert_allclose(other.forecast(3).cov(3) * 1e4, res.forecast(3).cov(3).loc[tickers, tickers], rtol=2e-3, atol=1e-4)


def test_new_rows_leave_the_past_alone(res):
    realized, later, _ = data()
    longer = res.append(later)
    assert_allclose(longer.model.loglikeobs(res.params)[:NOBS], res.model.loglikeobs(res.params))
    assert_allclose(covariances(res.append(5 * later))[: NOBS + 1], covariances(longer)[: NOBS + 1])
    singly = res.append(later[:N]).append(later[N:].iloc[:, ::-1])
    assert_allclose(singly.forecast(2).cov(2), longer.forecast(2).cov(2))
    assert res.apply(realized).llf == pytest.approx(res.llf)


def test_pickling_and_saving(res, tmp_path):
    res.save(tmp_path / "fit.sv")
    for copy in (pickle.loads(pickle.dumps(res)), sv.load(tmp_path / "fit.sv")):
        assert str(copy.summary()) == str(res.summary())
        assert_allclose(copy.append(data()[1]).forecast(3).cov(3), res.append(data()[1]).forecast(3).cov(3))
        pd.testing.assert_frame_equal(copy.simulate(3, rng=1), res.simulate(3, rng=1))


@pytest.mark.parametrize("horizon", [1, 3])
def test_backtest_repeats_fits_by_hand(name, res, horizon):
    realized, later, _ = data()
    dates = later.index.unique(0)
    run = sv.backtest(build(name, pd.concat([realized, later])), dates[horizon - 1], refit=10, horizon=horizon)
    assert list(run.refits["status"]) == ["converged"] * 2
    cov = res.append(later[:N]).forecast(horizon).cov(horizon).to_numpy()
    qlike = np.linalg.slogdet(cov)[1] + np.trace(np.linalg.solve(cov, cube(later)[horizon]))
    assert run.losses["qlike"].iloc[1] == pytest.approx(qlike)


@pytest.mark.filterwarnings("ignore::strucvol.DegenerateFitWarning")
def test_a_failed_fit_says_so(name):
    with pytest.warns(sv.ConvergenceWarning):
        assert not build(name, data()[0]).fit(maxiter=1).converged


def test_parameter_counts():
    realized, _, assets = data()
    assert len(_fit("war-spatial").params) == 4 * N + 1
    assert len(_fit("war-full").params) == N**2 + N * (N + 1) // 2 + 1
    assert len(sv.WishartAR(realized, "1", arch=["by(asset)"] * 3).param_names) == 4 * N + 1
    assert len(sv.VectorMEM(realized, "1", assets=assets, arch="by(asset)*sector").param_names) == 4 * N + 1


@pytest.mark.parametrize("rank", [0, 1, 3])
def test_draws_have_the_laplace_transform_of_a_noncentral_wishart(rank):
    rng, df = np.random.default_rng(0), 2.4
    root, probe = rng.standard_normal((3, rank)), np.array([[0.2, 0.1, 0], [0.1, 0.1, -0.05], [0, -0.05, 0.3]])
    draws = noncentral_wishart(np.tile(root @ root.T, (40_000, 1, 1)), df, rng)
    found, inner = np.exp(-np.einsum("pij,ij->p", draws, probe)), np.eye(3) + 2 * probe
    expected = np.exp(-np.trace(root @ root.T @ probe @ np.linalg.inv(inner))) / np.linalg.det(inner) ** (df / 2)
    assert found.mean() == pytest.approx(expected, abs=4 * found.std() / np.sqrt(len(found)))


def test_df_counts_the_autoregressions_that_make_the_matrices():
    rng, a = np.random.default_rng(0), np.array([[0.8, 0.1], [-0.1, 0.7]])
    states, matrices = np.zeros((9, 2)), []
    for _ in range(3000):
        states = states @ a.T + rng.standard_normal(states.shape)
        matrices.append(states.T @ states)
    res = sv.WishartAR(np.array(matrices), arch="full").fit()
    assert abs(res.params["df"] - 9) < 3 * res.bse["df"] < 1
    assert_allclose(res.params.filter(like="arch"), a.ravel(), atol=0.03)


def test_persistence_of_many_assets_and_lags():
    model = sv.WishartAR(sv.datasets.simulated_realized(13, 30, rng=0)[0], "1", arch=["1 + market", "1"])
    res = model.fix([1.0] * 13 + [0.5, 0.2, 0.6, 20])
    assert res.persistence == pytest.approx(np.roots([1, -(0.7**2), -(0.6**2)]).max())


def test_tests_find_the_spillover():
    realized, _, assets = data()
    variances = sv.VectorMEM(realized, "equal(market)", arch="1 + market", garch=None)
    variances = variances.fix([0.3] * N + [0.4, 0.3, 5, 0.5]).simulate(NOBS, rng=0)
    for model, sample, options in ((sv.WishartAR, realized, {}), (sv.VectorMEM, variances, {"garch": None})):
        small, large = (model(sample, assets=assets, arch=a, **options).fit() for a in ("1", "1 + market"))
        ratio, score = small.lr_test(large), small.lm_test(arch="1 + market")
        assert (ratio.df, score.df) == (1, 1)
        assert max(ratio.pvalue, score.pvalue) < 0.01
    independent = sv.VectorMEM(variances, "1", arch="1", garch=None).fit()
    assert independent.lm_test("equal(market)").pvalue < 0.01
    with pytest.raises(sv.InferenceError, match="copula"):
        independent.lr_test(large)
    with pytest.raises(sv.InferenceError, match="realized variances and the other of realized covariances"):
        large.vuong_test(_fit("war-full"))


def test_every_layout_gives_the_same_model():
    realized, point = data()[0], _fit("war-full").params.to_numpy()
    matrices, dates, tickers = cube(realized), realized.index.unique(0), realized.columns
    flat = pd.DataFrame({f"{tickers[i]}:{tickers[j]}": matrices[:, i, j] for j in range(N) for i in range(j, N)}, dates)
    for layout in (matrices, flat, flat.reset_index()):
        assert sv.WishartAR(layout, arch="full").loglike(point) == pytest.approx(_fit("war-full").llf)
    numbered = sv.WishartAR(matrices[:-5], arch="full").fix(point).append(matrices[-5:])
    assert_allclose(numbered.forecast(1).cov(1), _fit("war-full").forecast(1).cov(1))
    panel = build("mem", pd.DataFrame(np.einsum("tii->ti", matrices), dates, tickers)).fit()
    assert panel.llf == pytest.approx(_fit("mem").llf)
    assert_allclose(panel.forecast(1).cov(1), np.diag(_fit("mem").forecast(1).variance.iloc[0]), rtol=1e-6)
    with pytest.raises(sv.DataError, match="variances alone"):
        panel.append(data()[1])


@pytest.mark.parametrize("model", [sv.WishartAR, sv.VectorMEM])
def test_bad_input_is_refused_by_date(model):
    realized = data()[0].copy()
    realized.loc[pd.Timestamp("2000-02-01")] = np.ones((N, N))
    with pytest.raises(sv.DataError, match="not positive definite on 2000-02-01"):
        model(realized)
    returns = sv.datasets.simulated(N, 100, rng=0)[0]
    with pytest.raises(sv.DataError, match=r"not positive for A\d on 2000-01|row:column"):
        model(returns)
    with pytest.raises(TypeError, match="dist"):
        model(data()[0], dist="t")


def test_what_needs_returns_says_so(res):
    for call in (
        lambda: res.whitened_resid,
        lambda: res.forecast(1).value_at_risk(np.ones(N), method="fhs"),
        lambda: res.impulse_response({"A1": 1.0}),
    ):
        with pytest.raises(sv.StrucvolError, match="needs returns"):
            call()
    assert res.diagnostics().shape == (N, 3)


def test_banks_are_forecast_better_than_by_ewma_of_returns(load, data_folder):
    realized = pd.read_csv(data_folder / "realized6" / "rcov.csv.gz", index_col=0, parse_dates=True)
    banks, returns = realized.loc[:, ~realized.columns.str.contains("SPY")], load("realized6")[0].drop(columns="SPY")
    models = [sv.WishartAR(banks, "market:by(asset)", arch="by(asset)*market"), sv.VectorMEM(banks, arch="1 + market")]
    rival = sv.backtest(sv.EWMA(returns), "2021", refit=None, realized=banks).losses["qlike"].mean()
    for model in models:
        assert sv.backtest(model, "2021", refit=None).losses["qlike"].mean() < rival
    assert "heavier tails" in " ".join(models[0].fit()._findings.notes)


def test_spillovers_and_historical_responses(name, res):
    later = data()[1]
    longer = res.append(later[:N])
    response = longer.impulse_response(date=longer.model.dates[-1], steps=2)
    assert_allclose(response.cov(2), longer.forecast(2).cov(2) - res.forecast(3).cov(3), atol=1e-10)
    # One more unit of the first asset's realized variance adds its column of effects.
    raised = later[:N].copy()
    raised.iloc[0, 0] += 1
    added = (res.append(raised).forecast(3).variance - longer.forecast(3).variance).sum() + np.eye(N)[0]
    units = res.model._setup.scale**2 if name == "mem" else np.ones(N)
    assert_allclose(next(res._transmission.runs(4, 0))[0][:, 0] * units / units[0], added, atol=1e-9)
    assert_allclose(res.spillovers("sector").table.sum(axis=1), 1)
    assert 0 <= res.test_spillover("A1", "A4").pvalue <= 1
