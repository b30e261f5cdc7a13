"""Adaptive ODE solvers on dual numbers: an explicit one, and a stiff one that takes over by itself.

Time is rescaled to s in [0, 1], so the length of the interval carries its tangents into the right-hand
side and the steps are plain numbers. The methods then combine all leaves alike, a vector at a time,
and every leaf counts in the error.
"""

from nlmestep.pk.ode.integrator import Integrator
from nlmestep.pk.ode.workspace import MOST_TIGHTENINGS, SAME_TIME, Derivatives, Tolerance

__all__ = ["MOST_TIGHTENINGS", "SAME_TIME", "Derivatives", "Integrator", "Tolerance"]
