"""The peak memory of `nlmestep simulate`, for few and for many replicates of 1,000 subjects at 50 times.

python benchmarks/simulation_memory.py [REPLICATES [OPTION...]]

Further options, such as --records, go to the command. It exits with 1 if the peak is above 1 GB.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

CONTROL = Path(__file__).parents[1] / "controlfiles" / "pheno.ctl"
STUDY = ("--regimen", "AMT=5*WGT II=12 ADDL=3", "--draw-covariates", "--subjects", "1000", "--times", "1:50")
SUMMARY = ("--target", "15<trough<30", "--uncertainty", "covariance")
FEW, LIMIT = 10, 1.0  # replicates, and GB


def measure(replicates, options):
    """GB and CPU seconds of one run, which includes the fit and the picture."""
    with tempfile.TemporaryDirectory() as folder:
        words = [
            "simulate",
            CONTROL,
            *STUDY,
            *SUMMARY,
            "--samples",
            str(replicates),
            "--out",
            folder,
            "--quiet",
        ]
        process = subprocess.Popen([sys.executable, "-m", "nlmestep", *words, *options])
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9, usage.ru_utime + usage.ru_stime


if __name__ == "__main__":
    for count in (FEW, int(sys.argv[1]) if sys.argv[1:] else 1000):
        peak, seconds = measure(count, sys.argv[2:])
        print(f"{count:5} replicates: {peak:.2f} GB, {seconds:.0f} CPU seconds")
    sys.exit(peak > LIMIT)
