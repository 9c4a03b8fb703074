"""DCC beside multiarch on 20 and 100 stocks, and the memory that a structured DCC of 346 stocks takes."""

import pandas as pd
from common import dcc_panel, load, report, report_memory, time_peer_dcc, timed

import strucvol as sv

LARGE = """
import numpy as np
import strucvol as sv
from common import load
res = sv.DCC.from_formula("market + sector + industry", *load("sp500")).fit()
assert res.converged and np.isfinite(res.llf)
assert sum(1 for _ in res.iter_cov()) == res.nobs
np.linalg.cholesky(res.forecast(10).cov(10))
"""


def compare(task: str, returns: pd.DataFrame, errors: bool) -> None:
    """Time both fits, and show where each ended."""

    def fit() -> sv.Results:
        res = sv.DCC(returns, likelihood="full").fit()
        assert res.converged
        assert not errors or res.bse.iloc[-2:].notna().all()
        return res

    ours, res = timed(fit)
    theirs, peer = time_peer_dcc(errors=errors, returns=returns)
    report(task, ours, "multiarch", theirs, target=10)
    for name, params, converged in (
        ("strucvol", res.params, res.converged),
        ("multiarch", peer.params, peer.converged),
    ):
        print(f"    {name}: a = {params.iloc[-2]:.5f}, b = {params.iloc[-1]:.4f}, converged = {converged}")


def main() -> None:
    # First, since a child process inherits the peak memory of its parent.
    report_memory("Structured DCC, 346 stocks: fit, every matrix, forecast", LARGE)
    compare("DCC with errors, 20 stocks", dcc_panel(20)[0], errors=True)
    compare("Full-likelihood DCC, 100 stocks", dcc_panel(100)[0], errors=False)
    # Here multiarch 0.2.0 gives up at its start values, so this ratio is against a fit that never began.
    compare("The same on the last 2,500 days", load("sp500")[0].iloc[-2500:, :100], errors=False)


if __name__ == "__main__":
    main()
