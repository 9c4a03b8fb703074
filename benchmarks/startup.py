"""A new process that fits 20 stocks and prints the summary, beside one that imports statsmodels."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from common import timed

JOB = """
import strucvol as sv
returns, assets = sv.datasets.load_sp20()
print(sv.SEARCH.from_formula("market + sector", returns, assets).fit().summary())
"""


def run(program: str, **environment: str) -> subprocess.CompletedProcess[str]:
    """Run a program in a new process."""
    command = [sys.executable, "-c", program]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:
        job = partial(run, JOB, NUMBA_CACHE_DIR=cache)
        (cold, first), (warm, later) = timed(job, repeats=1), timed(job, repeats=5)
    peer = timed(partial(run, "import statsmodels.api"), repeats=5)[0]
    assert ["compiling" in process.stderr for process in (first, later)] == [True, False]
    for task, seconds, most in (("Cache warm", warm, 2), ("Very first fit", cold, 15)):
        verdict = "met" if seconds <= most * peer else "MISSED"
        print(
            f"{task}: {seconds:.2f} s; import statsmodels.api: {peer:.2f} s; "
            f"{seconds / peer:.1f} times as long (at most {most}, {verdict})"
        )


if __name__ == "__main__":
    main()
