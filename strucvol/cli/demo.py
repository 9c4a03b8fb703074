"""``strucvol demo``: fit SEARCH to 20 stocks, test its restrictions, and forecast a portfolio's risk."""

import pandas as pd

import strucvol as sv
from strucvol.exceptions import MissingExtraError


def _panel() -> tuple[pd.DataFrame, pd.DataFrame, str]:
    try:
        returns, assets = sv.datasets.load_sp20()
    except MissingExtraError:
        remark = "These are simulated. For real ones: pip install 'strucvol[examples]'."
        return *sv.datasets.simulated(20, 2500, rng=0), remark
    return returns.loc["2013":], assets, assets.attrs["source"]


def demo() -> None:
    """Print the example."""
    returns, assets, remark = _panel()
    print(f"{returns.shape[1]} stocks, {len(returns):,} days. {remark}\n", flush=True)

    res = sv.SEARCH.from_formula("market + sector", returns, assets, standardize=True).fit()
    print(res.summary(), end="\n\n")
    print(res.test_homogeneity(), end="\n\n")

    forecast = res.forecast(10)
    equal = pd.Series(1 / returns.shape[1], index=returns.columns)
    risk = {
        "volatility": forecast.portfolio_variance(equal) ** 0.5,
        "1% value at risk": forecast.value_at_risk(equal, 0.01),
        "1% expected shortfall": forecast.expected_shortfall(equal, 0.01),
    }
    print(f"Daily risk of the equal-weight portfolio after {returns.index[-1]:%Y-%m-%d}, in percent")
    print(pd.DataFrame(risk).loc[[1, 5, 10]].round(3))
