"""The models and simulated data that the benchmarks fit."""

from pathlib import Path

import numpy as np
import pandas as pd

DOSE = 320.0
_INDIVIDUAL = """\
  KA = THETA(1)*EXP(ETA(1))
  V  = THETA(2)*EXP(ETA(2))
  CL = THETA(3)*EXP(ETA(3))
"""
_RESIDUAL = "  Y = F + F*EPS(1) + EPS(2)\n"
_TWO_COMPARTMENTS = "$SUBROUTINES ADVAN13 TOL=6\n$MODEL COMP=(DEPOT) COMP=(CENTRAL)\n"
ORAL_CODE = {
    "pred": f"$PRED\n{_INDIVIDUAL}  K = CL/V\n"
    f"  F = {DOSE}/V*KA/(KA - K)*(EXP(-K*TIME) - EXP(-KA*TIME))\n{_RESIDUAL}",
    "advan2": f"$SUBROUTINES ADVAN2 TRANS2\n$PK\n{_INDIVIDUAL}  S2 = V\n$ERROR\n{_RESIDUAL}",
    "ode": f"{_TWO_COMPARTMENTS}$PK\n{_INDIVIDUAL}  S2 = V\n"
    f"$DES\n  DADT(1) = -KA*A(1)\n  DADT(2) = KA*A(1) - CL/V*A(2)\n$ERROR\n{_RESIDUAL}",
    # nlmestep solves a linear $DES in closed form. A saturation too slight to matter keeps it on the solver.
    "solver": f"{_TWO_COMPARTMENTS}$PK\n{_INDIVIDUAL}  S2 = V\n"
    f"$DES\n  DADT(1) = -KA*A(1)\n  DADT(2) = KA*A(1) - CL/V*A(2)*(1 - 1E-15*A(2))\n$ERROR\n{_RESIDUAL}",
}


def oral_data(subjects, samples=8, seed=1):
    """One oral dose each, with log-normal KA, V and CL and a proportional plus additive error."""
    rng = np.random.default_rng(seed)
    ka, v, cl = (typical * np.exp(sd * rng.standard_normal((subjects, 1))) for typical, sd in _TRUTH)
    times = np.geomspace(0.25, 24, samples).round(4)
    f = DOSE / v * ka / (ka - cl / v) * (np.exp(-cl / v * times) - np.exp(-ka * times))
    y = f + np.sqrt(0.01 * f**2 + 0.04) * rng.standard_normal(f.shape)
    ids = np.repeat(np.arange(1, subjects + 1), samples)
    return pd.DataFrame({"ID": ids, "TIME": np.tile(times, subjects), "AMT": 0, "DV": y.ravel().round(4)})


_TRUTH = ((1.5, 0.5), (32.0, 0.2), (2.8, 0.3))


def _write(folder, name, data, body):
    data.to_csv(folder / f"{name}.csv", index=False)
    path = Path(folder) / f"{name}.ctl"
    path.write_text(f"$PROBLEM {name}\n$INPUT ID TIME AMT DV\n$DATA {name}.csv IGNORE=@\n{body}")
    return path


def with_doses(data):
    doses = pd.DataFrame({"ID": data["ID"].unique(), "TIME": 0.0, "AMT": DOSE, "DV": 0.0})
    return pd.concat([doses, data]).sort_values("ID", kind="stable")


def oral(folder, form, subjects, samples=8):
    data = oral_data(subjects, samples)
    parameters = "$THETA (0,1) (0,40) (0,2)\n$OMEGA 0.1 0.1 0.1\n$SIGMA 0.05 0.1\n"
    body = f"{ORAL_CODE[form]}{parameters}$ESTIMATION METHOD=COND INTERACTION\n$COVARIANCE\n"
    return _write(folder, f"{form}_{subjects}x{samples}", data if form == "pred" else with_doses(data), body)


def _log_normal(folder, name, header, names, rest):
    individual = "".join(f"  {p} = THETA({i})*EXP(ETA({i}))\n" for i, p in enumerate(names, 1))
    thetas = " ".join(f"(0,{1 + i / 10})" for i in range(len(names)))
    parameters = f"$THETA {thetas}\n$OMEGA (0.1)x{len(names)}\n$SIGMA 0.05 0.1\n"
    body = f"{header}$PK\n{individual}{rest}$ERROR\n{_RESIDUAL}{parameters}$ESTIMATION METHOD=COND INTER\n"
    return _write(folder, name, with_doses(oral_data(2)), body)


def two_compartments(folder):
    return _log_normal(
        folder, "advan4", "$SUBROUTINES ADVAN4 TRANS4\n", ["CL", "V2", "Q", "V3", "KA"], "  S2 = V2\n"
    )


def saturable_chain(folder, n=15):
    """Each of n compartments drains into the next at a saturable rate that has an eta of its own."""
    header = (
        "$SUBROUTINES ADVAN13 TOL=6\n$MODEL "
        + " ".join(f"COMP=(C{i})" for i in range(1, n))
        + " COMP=(CENTRAL)\n"
    )
    flows = "".join(f"  OUT{i} = RATE{i}*A({i})/(1 + A({i})/500)\n" for i in range(1, n + 1))
    slopes = "".join(f"  DADT({i}) = OUT{i - 1} - OUT{i}\n" for i in range(1, n + 1))
    return _log_normal(
        folder, "chain", header, [f"RATE{i}" for i in range(1, n + 1)], f"$DES\n  OUT0 = 0\n{flows}{slopes}"
    )


def _repeated_doses(folder, name, times, doses, body):
    """24 subjects in three dose groups, with a table of NPDE. DV is a constant: these are not for fitting."""
    rows = [
        (subject, time, amount * (1 + subject % 3), 3.0 * (not amount))
        for subject in range(1, 25)
        for time, amount in sorted([(time, 0) for time in times] + [(time, 100) for time in doses])
    ]
    tail = f"$SIGMA 0.04\n$ESTIMATION METHOD=COND INTER\n$TABLE ID NPDE ESAMPLE=1000 FILE={name}.tab\n"
    data = pd.DataFrame(rows, columns=["ID", "TIME", "AMT", "DV"])
    return _write(folder, name, data, f"$SUBROUTINES ADVAN13 TOL=6\n$MODEL NCOMP=3\n{body}{tail}")


def saturable_pk(folder):
    """A week of oral doses into two compartments, with Michaelis-Menten elimination."""
    profile = [0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12]
    times = [*profile, *np.arange(23.9, 168, 24).round(1), *(144 + time for time in profile)]
    body = f"""$PK\n{_INDIVIDUAL}$DES
  DADT(1) = -KA*A(1)
  DADT(2) = KA*A(1) - CL*A(2)/V/(1 + A(2)/V/3) - 0.3*A(2) + 0.2*A(3)
  DADT(3) = 0.3*A(2) - 0.2*A(3)
$ERROR\n  Y = A(2)/V*(1 + EPS(1))\n$THETA 1.2 30 7\n$OMEGA 0.2 0.1 0.1\n"""
    return _repeated_doses(folder, "saturable", times, range(0, 168, 24), body)


def binding(folder):
    """Three weekly injections of a drug that binds its target within seconds."""
    body = """$PK
  KDEG = THETA(1)*EXP(ETA(1))
  V = THETA(2)*EXP(ETA(2))
  CL = THETA(3)*EXP(ETA(3))
  A_0(2) = 20
$DES
  BOUND = 50*A(1)*A(2)/V - 5*A(3)
  DADT(1) = -CL/V*A(1) - BOUND
  DADT(2) = KDEG*(20 - A(2)) - BOUND
  DADT(3) = BOUND - 0.02*A(3)
$ERROR\n  Y = (A(1) + A(3))/V*(1 + EPS(1))\n$THETA 0.03 4 0.02\n$OMEGA 0.2 0.1 0.1\n"""
    times = [1, 4, 24, 72, 167, 335, 337, 360, 408, 504, 672]
    return _repeated_doses(folder, "binding", times, (0, 168, 336), body)
