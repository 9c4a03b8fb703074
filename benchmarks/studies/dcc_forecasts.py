"""Which criterion's dynamics forecast 346 stocks best? All share the margins and a structured target."""

import sys
import warnings
from pathlib import Path

import strucvol as sv

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import load

FORMULA = "market + sector + industry + variances(unit)"
FITTED, SCORED = 2500, 500
DYNAMICS = ["corr_arch[own]", "corr_garch[own]"]


def main() -> None:
    warnings.simplefilter("ignore", sv.DegenerateFitWarning)
    returns, assets = load("sp500")
    past, future = returns.iloc[:FITTED], returns.iloc[FITTED : FITTED + SCORED]

    def score(res: sv.Results) -> float:
        longer = res.append(future)
        return float(longer.model.loglikeobs(longer.params)[FITTED:].mean())

    constant = sv.CCC(past, FORMULA, assets=assets).fit()
    baseline = score(constant)
    for likelihood in ("subset", "blocks", "pairs"):
        res = sv.DCC(past, FORMULA, assets=assets, likelihood=likelihood).fit(fixed=constant.params.to_dict())
        a, b = res.params[DYNAMICS]
        print(f"{likelihood}: a = {a:.5f}, b = {b:.4f}; daily log score less CCC's {score(res) - baseline:+.2f}")


if __name__ == "__main__":
    main()
