"""One measurement in a process of its own, so that nothing is compiled already. Prints JSON.

python benchmarks/measure.py fit|compile|bootstrap FILE.ctl THREADS
"""

import hashlib
import json
import resource
import sys
from time import perf_counter

from nlmestep import CovStep, EstStep, InitStep, bootstrap
from nlmestep.compiler.compiled import Compiled
from nlmestep.jit.kernel import Kernel


def time_calls(owner, name):
    """A list that will gain the duration of each call of a method."""
    durations, call = [], getattr(owner, name)

    def timed(*arguments, **named):
        began = perf_counter()
        result = call(*arguments, **named)
        durations.append(perf_counter() - began)
        return result

    setattr(owner, name, timed)
    return durations


def measure(work, file, threads):
    in_kernels, compiling = time_calls(Kernel, "__call__"), time_calls(Compiled, "kernel")
    began = perf_counter()
    problem = InitStep(file, threads=threads)
    if work == "compile":
        problem.model.differentiate(problem.start)
        return {"seconds": perf_counter() - began - sum(in_kernels)}
    fit = EstStep(problem)
    covariance = CovStep(fit)
    seconds = perf_counter() - began
    assert fit.converged and covariance.se.notna().all()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    result = {
        "seconds": seconds,
        "stages": [problem.seconds, fit.seconds, covariance.seconds],
        "kernels": sum(in_kernels),
        "compiling": sum(compiling),
        "gigabytes": peak / 1e9,
        "thetas": fit.point.x[:3].tolist(),
        "bits": hashlib.sha256(fit.point.x.tobytes() + covariance.cov.to_numpy().tobytes()).hexdigest(),
    }
    if work == "bootstrap":
        began = perf_counter()
        bootstrap(fit, 200, jobs=1)
        result["bootstrap"] = perf_counter() - began
    return result


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], sys.argv[2], int(sys.argv[3]))))
