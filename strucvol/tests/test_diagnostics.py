"""Residual tests, and tests between two fits."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.api import VAR

import strucvol as sv
from strucvol.inference import residuals

SHARED = {"arch": "1", "garch": "1"}


def test_doornik_hansen_gives_the_published_figure_for_iris_setosa():
    iris = pytest.importorskip("sklearn.datasets").load_iris()
    assert residuals.doornik_hansen(iris.data[:50]) == pytest.approx(24.4145, abs=1e-3)


def test_hosking_equals_the_adjusted_portmanteau_of_statsmodels(panel):
    returns = panel[0].to_numpy()[:, :4]
    expected = VAR(returns).fit(0).test_whiteness(5, adjusted=True).test_statistic
    assert residuals.hosking(returns, 5) == pytest.approx(expected)


def test_diagnostics_pass_the_true_model_and_fail_a_constant_variance():
    returns, assets = sv.datasets.simulated(6, 3000, rng=3)
    good = sv.SEARCH(returns, "market + sector", assets=assets).fit().diagnostics()
    assert list(good.index.unique("test")) == [
        "Hosking", "Hosking, squares", "Doornik-Hansen", "Ljung-Box", "Ljung-Box, squares", "ARCH-LM",
    ]  # fmt: skip
    assert good.loc["Hosking", "df"].item() == 360
    assert good["pvalue"].min() > 0.002
    bad = sv.SEARCH(returns, "market + sector", assets=assets, arch=None, garch=None).fit().diagnostics()
    assert bad.loc["Hosking, squares", "pvalue"].item() < 1e-6
    assert bad.loc[["ARCH-LM", "Ljung-Box, squares"], "pvalue"].max() < 0.05  # for every asset
    assert bad.loc["Hosking", "pvalue"].item() > 1e-3


def test_joint_diagnostics_say_when_assets_outnumber_dates():
    res = sv.SEARCH(sv.datasets.simulated(60, 50, rng=0)[0], "market", arch=None, garch=None).fit()
    with pytest.warns(sv.StrucvolWarning, match="more dates than assets"):
        table = res.diagnostics(lags=3)
    assert table["pvalue"].isna().sum() == 3


def test_likelihood_ratio(panel):
    returns, assets = panel
    small, middle, large = (
        sv.SEARCH(returns, formula, assets=assets, **SHARED).fit()
        for formula in ("market", "market + sector", "market + sector:by(sector)")
    )
    test = middle.lr_test(large, kind="classical")
    assert (test.statistic, test.df) == (pytest.approx(2 * (large.llf - middle.llf)), 1)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1))
    assert large.lr_test(middle).pvalue == pytest.approx(test.pvalue, abs=0.05)  # the shocks are normal
    assert large.lr_test(small).pvalue < 1e-6
    held = middle.model.fit(fixed={"spatial[sector]": 0})
    assert middle.lr_test(held).statistic == pytest.approx(middle.lr_test(small).statistic)
    with pytest.raises(sv.InferenceError, match="lr_test"):
        large.vuong_test(small)
    with pytest.raises(sv.InferenceError, match="differ in their returns"):
        large.lr_test(sv.SEARCH(returns * 2, "market", **SHARED).fit())


def test_robust_likelihood_ratio_allows_for_fat_tails(panel):
    truth = sv.SEARCH(panel[0].iloc[:, :5], "1", intercept="1", dist="t", **SHARED).fix([0.1, 0.08, 0.85, 6])
    draws = truth.simulate(3000, rng=0)
    small, large = (sv.SEARCH(draws, "1", intercept=who, **SHARED).fit() for who in ("1", "by(asset)"))
    assert large.lr_test(small).pvalue > large.lr_test(small, kind="classical").pvalue


def test_vuong_prefers_the_true_classification(panel):
    returns, assets = panel
    true, other = (sv.SEARCH(returns, f"market + {by}", assets=assets, **SHARED).fit() for by in ("sector", "size"))
    test = true.vuong_test(other)
    lead = true.model.loglikeobs(true.params) - other.model.loglikeobs(other.params)
    assert test.statistic == pytest.approx(np.sqrt(len(lead)) * lead.mean() / lead.std(), rel=0.15)
    assert test.statistic > 3
    assert other.vuong_test(true).statistic == pytest.approx(-test.statistic)
    with pytest.raises(sv.InferenceError, match="vuong_test"):
        true.lr_test(other)
