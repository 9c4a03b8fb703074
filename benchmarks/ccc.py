"""Structured CCC with three per-asset terms on 346 stocks, beside multiarch's plain CCC."""

import multiarch
from common import load, quietly, report, timed

import strucvol as sv

FORMULA = "(market + sector + industry):by(asset)"


def main() -> None:
    returns, assets = load("sp500")
    theirs, _ = timed(quietly(lambda: multiarch.DCC(returns, model="ccc").fit(se=None)), repeats=2)
    for name, formula in [("Structured CCC", FORMULA), ("Plain CCC", None)]:
        ours, res = timed(lambda formula=formula: sv.CCC(returns, formula, assets=assets).fit())  # type: ignore[misc]
        assert res.converged
        report(f"{name}, {res.df_model:,} parameters", ours, "multiarch, plain CCC", theirs, target=3)


if __name__ == "__main__":
    main()
