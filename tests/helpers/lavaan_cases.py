"""Models that are compared with lavaan. `refresh_lavaan.py` stores its figures for them."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

DATA = Path(__file__).parents[2] / "data"
FIGURES = Path(__file__).with_name("lavaan.json")


@dataclass(frozen=True)
class Case:
    data: str
    syntax: str
    options: dict = field(default_factory=dict)
    gaps: tuple[str, ...] = ()  # columns in which some cells are blanked
    method: str = "ml"

    def frame(self):
        frame = pd.read_csv(DATA / f"{self.data}.csv")
        rows = np.arange(len(frame))
        for place, name in enumerate(self.gaps):
            frame[name] = frame[name].mask((rows + place) % (5 + place) == 0)
        return frame


SCORES = tuple(f"x{i}" for i in range(1, 10))
TWO = "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6"
THREE = TWO + "; speed =~ x7 + x8 + x9"
GROWTH = """
    i =~ 1*t1 + 1*t2 + 1*t3 + 1*t4
    s =~ 0*t1 + 1*t2 + 2*t3 + 3*t4
    t1 + t2 + t3 + t4 ~ 0*1
    i + s ~ 1
"""
DEMOCRACY = """
    ind60 =~ x1 + x2 + x3
    dem60 =~ y1 + a*y2 + b*y3 + c*y4
    dem65 =~ y5 + a*y6 + b*y7 + c*y8
    dem60 ~ g*ind60
    dem65 ~ ind60 + h*dem60
    y5 ~~ y1; y2 ~~ y4 + y6; y3 ~~ y7; y8 ~~ y4 + y6
    indirect := g*h
"""
MEDIATION = """
    x4 ~ a*x1 + ageyr
    x5 ~ b*x4 + c*x1
    x6 ~ x4 + sex
    indirect := a*b
    total := c + indirect
    share := indirect/total
    odd := exp(-a^2) + sqrt(b)*log(a)
"""
SCHOOLS = {"group": "school"}
ALL_KINDS = "loadings intercepts means residuals residual.covariances lv.variances lv.covariances"

CASES = {
    "factors": Case("holzinger", THREE),
    "democracy": Case("democracy", DEMOCRACY),
    "mediation": Case("holzinger", MEDIATION),
    "mediation with means": Case("holzinger", MEDIATION, {"means": True}),
    "saturated regression": Case("holzinger", "x1 + x2 ~ x4 + x7"),
    "random predictor": Case("holzinger", "x1 ~ x4 + x7 + ageyr; x4 ~~ x4"),
    "feedback": Case("holzinger", "x1 ~ x4 + x2 + x3; x4 ~ x1 + x5 + x6; x1 ~~ x4"),
    "latent feedback": Case("holzinger", TWO + "; visual ~ textual + x9; textual ~ visual + ageyr"),
    "higher order": Case("holzinger", THREE + "; g =~ visual + textual + speed"),
    "bifactor": Case(
        "holzinger",
        """g =~ NA*x1 + x2 + x3 + x4 + x5 + x6 + x7 + x8 + x9; g ~~ 1*g
        textual =~ x4 + x5 + x6; speed =~ x7 + x8 + x9
        g ~~ 0*textual + 0*speed; speed ~~ 0*textual""",
    ),
    "cross loading": Case("holzinger", "visual =~ x1 + x2 + x3 + x9; speed =~ x7 + x8 + x9; x8 ~~ x2"),
    "single indicator": Case("holzinger", TWO + "; speed =~ x9; age =~ ageyr; ageyr ~~ 0.2*ageyr"),
    "mimic": Case("holzinger", TWO + "; visual + textual ~ ageyr + sex; x9 ~ visual + sex"),
    "composite": Case("holzinger", "c <~ 1*x1 + x2 + x3; textual =~ x4 + x5 + x6; textual ~ c"),
    "phantom": Case("holzinger", TWO + "; p =~ 0; p ~~ 1*p; x1 ~ k*p + start(0.3)*p; x4 ~ k*p"),
    "reversed marker": Case("holzinger", "f =~ -1*x4 + start(-1)*x5 + (-1)?x6 + x1; x1 ~~ x5"),
    "heywood": Case("holzinger", "f =~ x7 + x8 + x1"),
    "constraints": Case(
        "holzinger",
        """visual =~ NA*x1 + a*x1 + b*x2 + c*x3; textual =~ x4 + d*x5 + e*x6
        a + b + c == 3; d == 2*e - 0.7; x1 ~~ v*x1; x2 ~~ w*x2; gap := v - w; gap == -1/2""",
    ),
    "equal modifier": Case("holzinger", 'f =~ x4 + x5 + equal("f=~x5")*x6 + label("k")*x1'),
    "growth": Case("growth", GROWTH + "t1 ~~ e*t1; t2 ~~ e*t2; t3 ~~ e*t3; t4 ~~ e*t4"),
    "growth with covariates": Case("growth", GROWTH + "i + s ~ x1 + x2"),
    "quadratic growth": Case("growth", GROWTH + "q =~ 0*t1 + 1*t2 + 4*t3 + 9*t4; q ~ 1"),
    "latent basis": Case("growth", GROWTH.replace("2*t3 + 3*t4", "t3 + t4")),
    "configural": Case("holzinger", TWO, SCHOOLS),
    "scalar invariance": Case("holzinger", THREE, SCHOOLS | {"equal": ["loadings", "intercepts"]}),
    "all equal": Case("holzinger", TWO + "; x1 ~~ x4", SCHOOLS | {"equal": ALL_KINDS.split()}),
    "partial invariance": Case(
        "holzinger",
        TWO + "; x3 ~ c(i1, i2)*1; visual ~~ c(0.4, NA)*textual; shift := i2 - i1",
        SCHOOLS | {"equal": ["loadings", "intercepts"]},
    ),
    "groups with covariates": Case(
        "holzinger", "x4 ~ x1 + ageyr; x5 ~ x4", {"group": "sex", "equal": ["regressions", "intercepts"]}
    ),
    "one label for all groups": Case("holzinger", "f =~ x4 + a*x5 + c(b, k)*x6", SCHOOLS),
    "empty label": Case("holzinger", 'f =~ x4 + c("a", "")*x5 + rep(1, 2)*x6 + x1', SCHOOLS),
    "free markers in groups": Case(
        "holzinger",
        "f =~ c(NA, NA)*x4 + x5 + x6 + x1; f ~~ c(1, NA)*f",
        SCHOOLS | {"equal": ["loadings", "intercepts"]},
    ),
    "functions": Case("holzinger", "x4 ~ a*x1; x5 ~ b*x4; d := pnorm(a)*atan(b) + qlogis(a)"),
    "loop of three": Case("holzinger", "x1 ~ x4 + x2; x4 ~ x7 + x5; x7 ~ x1 + x8"),
    "autoregressive growth": Case("growth", GROWTH + "t2 ~ r*t1; t3 ~ r*t2; t4 ~ r*t3"),
    "simplex": Case(
        "growth",
        """a =~ t1; b =~ t2; c =~ t3; d =~ t4; b ~ a; c ~ b; d ~ c
        t1 ~~ e*t1; t2 ~~ e*t2; t3 ~~ e*t3; t4 ~~ e*t4""",
    ),
    "listwise": Case("holzinger", TWO, gaps=SCORES),
    "fiml": Case("holzinger", THREE, {"fiml": True}, SCORES),
    "fiml with empty rows": Case(
        "holzinger", "f =~ x4 + x5 + x6 + x1; x1 ~~ x4", {"fiml": True}, ("x1", "x4", "x5", "x6")
    ),
    "fiml with covariates": Case(
        "holzinger", TWO + "; visual + textual ~ ageyr + x9", {"fiml": True}, SCORES[:6]
    ),
    "fiml with missing covariates": Case("holzinger", MEDIATION, {"fiml": True}, SCORES),
    "fiml with random covariates": Case(
        "holzinger", "x4 ~ x1 + x2; x5 ~ x4; x1 ~~ x2", {"fiml": True}, SCORES
    ),
    "fiml in groups": Case("holzinger", TWO, SCHOOLS | {"fiml": True, "equal": ["loadings"]}, SCORES),
    "fiml growth": Case("growth", GROWTH + "i + s ~ x1", {"fiml": True}, ("t4", "t3", "t2")),
    "least squares": Case("holzinger", THREE, method="ls"),
    "least squares with covariates": Case("holzinger", TWO + "; visual ~ x9; textual ~ ageyr", method="ls"),
    "least squares in groups": Case(
        "holzinger", TWO, SCHOOLS | {"equal": ["loadings", "intercepts"]}, method="ls"
    ),
}
