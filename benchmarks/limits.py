"""Time and memory at ten times the usual size: 3,460 assets over 3,772 days, where sp500 has 346."""

import subprocess
import sys
import tempfile
from pathlib import Path

from common import report_memory

WRITE = """
import strucvol as sv
returns, assets = sv.datasets.simulated(3460, 3772, rng=0)
with open("returns.csv", "w") as file:  # in German settings; to_csv would take longer than all that is measured
    print("Datum", *returns.columns, sep=";", file=file)
    for date, row in zip(returns.index, returns.to_numpy()):
        print(f"{date:%d.%m.%Y}" + (";%.5f" * len(row) % tuple(row.tolist())).replace(".", ","), file=file)
assets.to_csv("assets.csv")
"""
USE = """
import os, signal, threading, time
import pandas as pd
import strucvol as sv
os.chdir({folder!r})
signal.signal(signal.SIGINT, signal.default_int_handler)

def timed(task, job):
    began, used = time.perf_counter(), time.process_time()
    result = job()
    print(f"{{task}}: {{time.perf_counter() - began:.1f}} s ({{time.process_time() - used:.1f}} s of CPU)", flush=True)
    return result

timed("pandas.read_csv, told the spelling", lambda: pd.read_csv("returns.csv", sep=";", decimal=",").shape)
returns, assets = timed("read_returns", lambda: sv.read_returns("returns.csv")), sv.read_assets("assets.csv")
sv.SEARCH(returns.iloc[:, :20], "market + sector", assets=assets).fit()  # loads the kernels
model = sv.SEARCH(returns, "market + sector", assets=assets)
threading.Timer(2, signal.raise_signal, [signal.SIGINT]).start()
began = time.perf_counter()
try:
    model.fit()
except KeyboardInterrupt:
    print(f"Ctrl-C stopped the fit after {{time.perf_counter() - began - 2:.2f}} s")
res = timed("fit", model.fit)
print(f"{{len(res.params):,}} parameters, converged={{res.converged}}")
timed("save", lambda: res.save("fit.sv"))
del res, model, returns
timed("load and forecast", lambda: sv.load("fit.sv").forecast(10).variance)
print({{name: f"{{os.path.getsize(name) / 1e6:.0f}} MB" for name in ("returns.csv", "fit.sv")}})
"""

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-c", WRITE], cwd=Path(folder), check=True)
        report_memory("Read, fit, save and load", USE.format(folder=folder), target_mb=4000)
