import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings

import strucvol as sv

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

DATA = Path(os.environ.get("STRUCVOL_DATA", Path(__file__).parents[3] / "shared" / "data"))


@pytest.fixture(scope="session")
def data_folder():
    if not DATA.is_dir():
        reason = "the reference data are not distributed with the project; set STRUCVOL_DATA to their folder"
        if os.environ.get("STRUCVOL_REQUIRE_DATA"):
            pytest.fail(reason)
        pytest.skip(reason)
    return DATA


@pytest.fixture(scope="session")
def load(data_folder):
    def read(name):
        returns = pd.read_csv(data_folder / name / "returns.csv.gz", index_col=0)
        assets = data_folder / name / "assets.csv"
        if returns.index.name == "date":
            returns.index = pd.to_datetime(returns.index)
        return returns, pd.read_csv(assets, index_col=0) if assets.exists() else None

    return read


@pytest.fixture(scope="session")
def _panel():
    return sv.datasets.simulated(12, 800, rng=1)


@pytest.fixture
def panel(_panel):
    """Twelve simulated assets in two sectors, to change at will."""
    return _panel[0].copy(), _panel[1].copy()


@pytest.fixture(scope="session")
def fitted(_panel):
    return sv.SEARCH.from_formula("market + sector", *_panel, arch="by(sector)", garch="1").fit()
