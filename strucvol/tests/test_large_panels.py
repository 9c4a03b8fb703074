"""The shortcuts that only large panels take must not change the answer."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import strucvol as sv
from strucvol.engines.variance import focus
from strucvol.kernels import buffers


@pytest.fixture(scope="module")
def model():
    returns, assets = sv.datasets.simulated(200, 2100, rng=0)
    return sv.SEARCH(returns, "(market + industry):by(asset)", assets=assets, standardize=True)


def test_threads_and_shortcuts_change_nothing(model, monkeypatch):
    usual = model.fit()
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 1)
    monkeypatch.setattr(focus, "_FEWEST_ASSETS", 10**9)
    plain = model.fit()
    assert usual.converged
    assert plain.llf == pytest.approx(usual.llf, abs=1e-3)
    assert_allclose(plain.params, usual.params, atol=2e-3)


def test_settling_a_few_assets_nearly_recovers_the_maximum(model):
    best = model.fit()
    mine = best.params.index.str.contains("A007|A008|A150")
    disturbed = np.where(mine, 0.7, 1) * best.params.to_numpy()
    settled = focus.settle(model._likelihood, disturbed, np.ones(len(mine), bool), np.array([6, 7, 149]))
    assert (settled != disturbed).mean() < 0.1  # only they and their small groups move
    assert model.loglike(disturbed) < best.llf - 100
    assert model.loglike(settled) > best.llf - 1


def test_a_buffer_is_reused_only_when_no_view_of_it_is_left():
    with buffers.recycling():
        first = buffers.empty(500, 500)
        address, view = first.ctypes.data, first[3:]
        del first
        second = buffers.empty(500, 500)
        assert not np.shares_memory(second, view)
        del view
        assert buffers.empty(500, 500).ctypes.data == address
