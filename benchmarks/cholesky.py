"""Cholesky GARCH with free coefficients on 100 stocks x 2,274 days, beside arch's 100 separate fits."""

import warnings

from arch import arch_model
from common import load, quietly, report, timed

import strucvol as sv


def main() -> None:
    warnings.simplefilter("ignore", sv.DegenerateFitWarning)
    returns = load("sp500")[0].iloc[-2274:, :100]
    sv.CholeskyGARCH(returns.iloc[:, :3]).fit()  # loads the kernels
    theirs, _ = timed(quietly(lambda: [arch_model(returns[ticker]).fit(disp="off") for ticker in returns]))
    ours, fit = timed(lambda: sv.CholeskyGARCH(returns).fit())
    assert fit.converged
    report(f"Cholesky GARCH, {len(fit.params):,} parameters", ours, "arch, 100 fits", theirs, target=1)


if __name__ == "__main__":
    main()
