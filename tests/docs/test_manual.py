"""The manual's examples run, its links lead somewhere, and it leaves nothing out."""

import re
import shlex
import shutil

import pytest
from helpers.workspace import ROOT
from helpers.workspace import nlmestep as command

import nlmestep

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
TEXTS = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", TEXTS[page], re.DOTALL | re.MULTILINE)


@pytest.fixture
def examples(tmp_path, monkeypatch):
    for folder in ("controlfiles", "data"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_python_examples_run(page, examples):
    namespace = {"__name__": "manual"}
    for block in blocks(page, "python"):
        exec(compile(block, page, "exec"), namespace)
    assert any(getattr(value, "__module__", "").startswith("nlmestep") for value in namespace.values())


def test_the_tutorial_says_what_its_commands_print(examples, capsys):
    for line in "".join(blocks("tutorial.md", "sh")).replace("\\\n", "").splitlines():
        assert command(*shlex.split(line)[1:], *["--jobs", "1"] * bool(re.search("profile|boot", line))) == 0
    printed = capsys.readouterr().out
    for said, shown in [
        ("586.27606", "586.27606"),
        ("0.033,", "0.03305"),
        ("0.012 to 0.325", "0.01241, 0.3252"),
        ("99% of the babies", "0.986 "),
        ("only 19%", "0.1909"),
        ("40%.", "0.3952"),
    ]:
        assert said in TEXTS["tutorial.md"]
        assert shown in printed


def test_the_report_in_the_readme_is_real(examples, capsys):
    [shown] = blocks("README.md", "text")
    assert command("run", "controlfiles/pheno.ctl") == 0
    printed = capsys.readouterr().out
    rows = [line.split()[:2] for line in printed.splitlines()]
    assert [line for line in shown.splitlines() if line.split()[:2] not in rows] == []


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", TEXTS[page]):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_the_readme_lists_every_page():
    assert [page for page in PAGES if f"docs/{page}" not in TEXTS["README.md"]] == ["README.md"]


def test_every_public_name_is_in_the_api_page():
    assert [name for name in nlmestep.__all__ if f"`{name}" not in TEXTS["python-api.md"]] == []
