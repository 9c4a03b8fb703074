"""Size and power of test_spillover, and the coverage of impulse responses' bands, when only oil moves the banks."""

import sys
import warnings

import numpy as np
import pandas as pd

import strucvol as sv

ASSETS = pd.DataFrame({"sector": ["bank"] * 3 + ["oil"] * 2}, index=list("ABCDE"))
OIL = (ASSETS["sector"] == "oil").to_numpy()
LINKS = {"to_banks": np.outer(~OIL, OIL) * 1.0, "to_oil": np.outer(OIL, ~OIL) * 1.0}
OPTIONS = {"assets": ASSETS, "weights": LINKS, "garch": "1", "mean": "zero", "intercept": "1"}
TRUTH = [0.4, 0.1, 0.1, 0.05, 0.8]  # spatial[market], omega, arch[own], arch[to_banks], garch[own]


def trial(seed: int) -> dict[str, bool]:
    noise = pd.DataFrame(np.random.default_rng(seed).standard_normal((50, 5)), columns=ASSETS.index)
    truth = sv.SEARCH(noise, "market", arch="1 + to_banks", **OPTIONS).fix(TRUTH)
    returns = truth.simulate(2000, seed, start="long_run")
    fits = {
        name: sv.SEARCH(returns, "market", arch=arch, **OPTIONS).fit()
        for name, arch in {"LM": "1", "Wald": "1 + to_banks + to_oil"}.items()
    }
    outcome = {
        f"{name} rejects at 5%, {kind}": fit.test_spillover(*route).pvalue < 0.05
        for name, fit in fits.items()
        for kind, route in {"true direction": ("oil", "bank"), "false direction": ("bank", "oil")}.items()
    }
    shock = {"shock": {"oil": -4.0}, "steps": 5, "by": "sector", "others": "zero"}
    true = fits["Wald"].model.fix([*TRUTH[:4], 0.0, TRUTH[4]]).impulse_response(**shock).variance.loc[5, "bank"]
    lower, upper = fits["Wald"].impulse_response(**shock).conf_int(0.1, of="variance", draws=100).loc[5][:, "bank"]
    return outcome | {"90% band covers the banks' response at step 5": lower <= true <= upper}


if __name__ == "__main__":
    warnings.simplefilter("ignore", sv.DegenerateFitWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    print(f"{count} samples of 2,000 dates\n{pd.DataFrame(map(trial, range(count))).mean().to_string()}")
