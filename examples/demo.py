"""Fit SEARCH to 20 real stocks, test its restrictions, and forecast a portfolio's risk."""

import pandas as pd

import strucvol as sv


def main() -> None:
    returns, assets = sv.datasets.load_sp20()
    returns = returns.loc["2013":]
    print(f"{returns.shape[1]} stocks, {len(returns):,} days. {assets.attrs['source']}")
    print("The first run compiles the numerical kernels, which later runs load from disk.\n", flush=True)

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


if __name__ == "__main__":
    main()
