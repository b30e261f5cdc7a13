"""A theta on the scale on which it is written and reported, and on the one on which the code reads it."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from nlmestep.control.syntax import Call, Expression, Name, Number, Operation

ARGUMENT = Name("THETA")  # a transformation is an expression in this


@dataclass(frozen=True)
class ThetaScale:
    """By $THETAI and $THETAR. The default leaves a theta as it is."""

    inward: Expression = ARGUMENT
    outward: Expression = ARGUMENT

    def in_code(self, written: Any, functions: ModuleType = np) -> tuple[Any, Any]:
        """The value and its derivative. With `jit.functions`, `written` may be any kind of number."""
        with np.errstate(all="ignore"):
            return _with_slope(self.inward, written, functions)

    def as_written(self, in_code: float) -> float:
        with np.errstate(all="ignore"):
            return float(_with_slope(self.outward, in_code, np)[0])


def _with_slope(node: Expression, x: Any, functions: ModuleType) -> tuple[Any, Any]:
    """Raises ValueError for anything but arithmetic, EXP, LOG, LOG10 and SQRT."""
    match node:
        case Number(value):
            return float(value), 0.0
        case Call(name, (operand,)) | Operation(name, (operand,)):
            a, slope = _with_slope(operand, x, functions)
            match name.removeprefix("D"):
                case "NEG":
                    return -a, -slope
                case "EXP":
                    return functions.exp(a), functions.exp(a) * slope
                case "LOG" | "LOG10":
                    factor = 1 / float(np.log(10)) if name.endswith("10") else 1.0
                    return factor * functions.log(a), factor * slope * functions.power(a, -1.0)
                case "SQRT":
                    return functions.sqrt(a), 0.5 * slope * functions.power(a, -0.5)
        case Operation("+" | "-" | "*" | "/" | "**" as symbol, (left, right)):
            (a, by_a), (b, by_b) = (_with_slope(side, x, functions) for side in (left, right))
            if symbol == "**":
                result = functions.power(a, b)
                by_exponent = (
                    0.0 if isinstance(by_b, float) and by_b == 0 else result * functions.log(a) * by_b
                )
                return result, b * functions.power(a, b - 1) * by_a + by_exponent
            if symbol == "/":
                b, by_b = functions.power(b, -1.0), -by_b * functions.power(b, -2.0)
            if symbol == "-":
                b, by_b = -b, -by_b
            return (a + b, by_a + by_b) if symbol in "+-" else (a * b, by_a * b + a * by_b)
    if node != ARGUMENT:
        raise ValueError(node)
    return x, 1.0
