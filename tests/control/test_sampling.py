"""The options of NONMEM's EM methods, and how they carry over from one step to the next."""

import pytest

from nlmestep.base.errors import InputError
from nlmestep.control.reader import parse_control
from nlmestep.steps.options import override

MODEL = "$PROBLEM\n$INPUT ID DV\n$DATA d.csv\n$PRED Y=THETA(1)+ETA(1)+EPS(1)\n$THETA 1\n$OMEGA 1\n$SIGMA 1\n"


def read(*records):
    return parse_control(MODEL + "".join(f"$EST {record}\n" for record in records), "m.ctl")


def meanings(spec):
    return [(s.method, s.requested, s.maxeval, s.use_prior) for s in spec.steps]


@pytest.mark.parametrize(
    ("records", "expected"),
    [
        (["METHOD=SAEM MAXEVAL=0"], [("exact", "saem", None, True)]),
        (["METHOD=EXACT MAXEVAL=0"], [("exact", "exact", 0, True)]),
        (["METHOD=SAEM NITER=0"], [("exact", "saem", None, True)]),  # the burn-in still moves the estimates
        (["METHOD=SAEM NITER=0 NBURN=0"], [("exact", "saem", 0, True)]),
        (["METHOD=ITS NITER=0 LAPLACE"], [("laplacei", "its", 0, True)]),
        (["METHOD=ITS NOINTER"], [("foce", "its", None, True)]),
        (
            ["METHOD=IMP EONLY=1 NOPRIOR=1", "METHOD=DIRECT", "METHOD=1 NOPRIOR=0", "METHOD=IMP EONLY=-100"],
            [
                ("exact", "imp", 0, False),
                ("exact", "direct", 0, False),
                ("foce", None, None, True),
                ("exact", "imp", None, True),
            ],
        ),
        (
            ["METHOD=SAEM AUTO=1", "METHOD=IMP EONLY=1", "METHOD=1 INTER", "METHOD=IMPMAP AUTO=0 EONLY=0"],
            [
                ("exact", "saem", None, False),
                ("exact", "imp", 0, False),
                ("focei", None, None, True),
                ("exact", "impmap", None, True),
            ],
        ),
        (["METHOD=IMP NOPRIOR=0 AUTO=1"], [("exact", "imp", None, True)]),
        (
            ["METHOD=IMP EONLY=1 NITER=0", "METHOD=IMP AUTO=1"],
            [("exact", "imp", 0, True), ("exact", "imp", None, False)],
        ),
    ],
)
def test_options_that_change_the_target(records, expected):
    assert meanings(read(*records)) == expected


def test_interaction_is_on_unless_it_was_turned_off():
    spec = read("METHOD=1", "METHOD=SAEM", "METHOD=1 NOINTER", "METHOD=IMP")
    assert [step.integration.interaction for step in spec.steps[1::2]] == [True, False]


def test_floors_on_accuracy_reach_the_exact_step_before_and_the_rest_is_listed():
    spec = read("METHOD=SAEM ISAMPLE=2 NBURN=9 SEED=1", "METHOD=IMP EONLY=1 ISAMPLE=900 STDOBJ=0.02 DF=4")
    assert [(s.integration.nodes, s.integration.error) for s in spec.steps] == [(900, 0.02)] * 2
    assert set(spec.ignored_options) == {"NBURN", "SEED", "DF"}
    assert set(read("METHOD=1 ISAMPLE=5 EONLY=1").ignored_options) == {"ISAMPLE", "EONLY"}


def test_another_method_takes_nothing_that_an_em_method_implied():
    spec = read("METHOD=SAEM AUTO=1 MAXEVAL=77", "METHOD=IMP EONLY=1")
    assert meanings(override(spec, method="focei")) == [("focei", None, 77, True)]
    assert meanings(override(spec, method="exact")) == [("exact", None, 77, False)]


def test_chain_belongs_to_the_next_step_and_keeps_its_options_to_itself():
    [step] = read("METHOD=CHAIN NSAMPLE=30 ISAMPLE=5 ISAMPEND=9", "METHOD=IMP").steps
    assert (step.chain.count, step.chain.used, step.integration.nodes) == (30, range(5, 10), 0)


@pytest.mark.parametrize(
    "record",
    ["METHOD=IMP STDOBJ=x", "METHOD=IMP EONLY=0.5", "METHOD=CHAIN", "METHOD=CHAIN NSAMPLE=3 ISAMPLE=4"],
)
def test_bad_options_are_refused_with_their_line(record):
    with pytest.raises(InputError, match=r"m\.ctl:8"):
        read(record)
