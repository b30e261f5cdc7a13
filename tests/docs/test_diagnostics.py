"""The index of diagnostics has every code of the source and no other."""

import ast
import re

from helpers.workspace import ROOT

from nlmestep.cli.commands.explain import read_index

ENTRIES = {code: entry for codes in read_index().values() for code, entry in codes.items()}
# Codes reach Diagnostic through several helpers, so any string of this shape counts unless it is listed.
SHAPE = re.compile(r"[a-z]+(-[a-z]+)+")
OTHER_WORDS = {"chi-squared", "euc-kr", "gauss-newton", "http-equiv", "nelder-mead"}


def codes_in_the_source():
    for path in (ROOT / "nlmestep").rglob("*.py"):
        source = path.read_text(encoding="utf-8")
        yield from re.findall(r'Diagnostic\(\s*"(.+?)"', source)
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Constant) and isinstance(node.value, str) and SHAPE.fullmatch(node.value):
                yield node.value


def test_the_index_has_the_codes_of_the_source():
    assert set(codes_in_the_source()) - OTHER_WORDS == set(ENTRIES)


def test_each_entry_has_a_meaning_and_a_remedy():
    whole = re.compile(r"\S.+\n\n\*\*Remedy:\*\* \S.+\.", re.DOTALL)
    assert [code for code, entry in ENTRIES.items() if not whole.fullmatch(entry)] == []


def test_no_code_is_explained_twice():
    manual = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "docs").glob("*.md"))
    explained = re.findall(r"(?m)^(?:#+|\|) `([a-z-]+)`", manual)
    assert sorted(code for code in explained if code in ENTRIES) == sorted(ENTRIES)
