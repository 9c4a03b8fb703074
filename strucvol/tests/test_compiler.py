import os
import subprocess
import sys

TWO_KERNELS = """
import numpy as np
from strucvol.kernels import panels, univariate
panels.weighted_squares(np.ones(2), np.ones((2, 2)))
univariate.column_loglikes(np.ones((2, 2)), np.ones((2, 2)))
"""


def test_a_process_says_once_that_it_compiles_and_a_later_one_is_silent(tmp_path):
    command, environment = [sys.executable, "-W", "error", "-c", TWO_KERNELS], {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, later = (
        subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=True)
        for _ in range(2)
    )
    assert first.stderr.count("compiling") == 1
    assert later.stderr == ""
