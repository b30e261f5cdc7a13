"""The rewritten text is read again by the parser, which knows nothing of how it was made."""

import numpy as np
import pytest

from nlmestep.compiler.parameter_layout import layout_of
from nlmestep.control import parse_control
from nlmestep.control.rewriting import with_estimates

HEAD = "$PROBLEM x\n$INPUT ID DV\n$DATA d.csv\n$PRED Y = THETA(1) + ETA(1) + EPS(1)\n"
FORMS = [
    "$THETA (0, 1, 10) ; CL\n  2 FIX ; V\n (-INF,3) 4 ; A, B\n$OMEGA .1 ; IIV\n$SIGMA 1",
    "$THETA (0,1,5)x3 (2)X2 FIX 3x2 KA=(0,,8)\n"
    "$OMEGA (0.1)x2 (0.2 SD)x2 (0.3)x2 SD (0.1 FIX 0.2)x2\n$SIGMA 1",
    "$THETA\t(0, ; low\n 1, ; start\n 5)x2\n"
    "$OMEGA BLOCK(2) SD CORRELATION\n .3 ; A\n .1 .4 ; B\n$SIGMA (1 SD)",
    "$THETA 1\n$OMEGA BLOCK(2) CHOLESKY .3 .1 .4\n$OMEGA BLOCK SAME(2)\n$OMEGA .5 0 FIX\n$SIGMA 1D0",
    "$THETA 1\n$OMEGA BLOCK(3) .3 .1 .4 0 .1 .5\n$OMEGA BLOCK(2) VAR CORR 1 .1 2\n$SIGMA BLOCK(1) 2 FIX",
    "$THETA 1\n$OMEGA BLOCK(3) .3 .1 .4 (.1)x2 .5 ; C\n"
    "$OMEGA BLOCK(2) NAMES(P,Q) VALUES(.1,.01) ; a b\n\n$SIGMA 1",
    "$THETA 1+2\n$OMEGA DIAGONAL(2)\n$OMEGA BLOCK(2) ; empty\n$SIGMA 1 &\n 2",
    "$PRIOR NWPRI NTHETA=2 NETA=1 NTHP=2 NETP=1\n$THETA 1 2 1.5 2.5 7\n$OMEGA .1 4 5 .2\n$SIGMA 1",
    "$PRIOR NWPRI\n$THETA 1 2\n$THETAP 1 2\n$THETAPV 4 5\n$OMEGA .1\n$SIGMA 1\n$PROBLEM later\n$THETA 8 9",
]


def rewritten(records, values, **options):
    text = with_estimates(parse_control(HEAD + records, "run.ctl"), values, **options)
    return text.removeprefix(HEAD), parse_control(text, "run.ctl")


@pytest.mark.parametrize("records", FORMS)
def test_only_the_initial_values_change(records):
    old = parse_control(HEAD + records, "run.ctl")
    before = layout_of(old).parameters
    x = before.start * np.random.default_rng(1).uniform(1.01, 1.2, len(before.start))
    text, new = rewritten(records, dict(zip(before.names, before.expand(x), strict=True)), digits=17)
    after = layout_of(new).parameters
    np.testing.assert_allclose(after.expand(after.start), before.expand(x), rtol=1e-12)

    def declared(parameters):
        return [(item.name, item.lower, item.upper, item.fixed, item.label) for item in parameters.items]

    def comments(text):
        return [line.partition(";")[2] for line in text.split("\n") if ";" in line]

    assert (declared(after), after.copies, new.prior) == (declared(before), before.copies, old.prior)
    assert comments(text) == comments(records)
    assert [[t.initial for t in s.thetas] for s in new.followers] == [[8, 9]] * len(old.followers)


def test_the_layout_and_the_form_stay():
    records = "$THETA  (0, 1)   ; CL\n$OMEGA BLOCK(2) SD CORR\n  1\n  0.1 1 ; V\n$SIGMA 1 FIX\n"
    values = {"THETA1": 2 / 3, "OMEGA(1,1)": 4, "OMEGA(2,1)": 3, "OMEGA(2,2)": 9, "SIGMA(1,1)": 5}
    expected = "$THETA  (0, 0.666667)   ; CL\n$OMEGA BLOCK(2) SD CORR\n  2\n  0.5 3 ; V\n$SIGMA 1 FIX\n"
    assert rewritten(records, values)[0] == expected


def test_estimates_on_a_boundary_give_a_file_that_is_read_without_a_change():
    records = "$THETA (0,1) (0,.5,1) (0,.5,1)\n$OMEGA .1\n$OMEGA BLOCK(2) 1 .1 1\n$SIGMA BLOCK(2) 1 .1 1"
    values = {"THETA1": 0, "THETA2": 1, "THETA3": 1 - 1e-8, "OMEGA(1,1)": 0, "SIGMA(2,1)": 0}
    values |= {"OMEGA(2,2)": 1 / 3, "OMEGA(3,2)": 1 / 21**0.5, "OMEGA(3,3)": 1 / 7}
    new = rewritten(records, values)[1]
    after = layout_of(new).parameters
    assert not new.diagnostics and len(after.free) == 10
    assert [after.items[after.index(name)].initial for name in values] == pytest.approx(
        list(values.values()), abs=1e-9
    )
