"""One fit on one Dask worker and on two, all on loopback. It needs two idle cores.

python benchmarks/cluster.py [SUBJECTS SAMPLES]
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

from distributed import LocalCluster
from workloads import oral


def run(control, workers):
    """The seconds of the whole command, and its results."""
    out = control.with_name(f"on{workers}")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=workers, **options) as cluster:
        words = ["run", control, "--method", "laplacei", "--out", out, "--quiet", "--threads", "1"]
        began = perf_counter()
        subprocess.run(
            [sys.executable, "-m", "nlmestep", *words, "--scheduler", cluster.scheduler_address], check=True
        )
        seconds = perf_counter() - began
    record = json.loads((out / f"{control.stem}.json").read_text())
    return seconds, [record[key] for key in ("ofv", "estimates", "covariance")]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        control = oral(Path(folder), "solver", *map(int, sys.argv[1:] or (1000, 400)))
        (one, first), (two, second) = run(control, 1), run(control, 2)
    print(f"One worker {one:.1f} s, two {two:.1f} s: {one / two:.2f} times. Same bits: {first == second}")
