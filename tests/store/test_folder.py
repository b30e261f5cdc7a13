import errno
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import count
from pathlib import Path

import pytest

from nlmestep import InputError
from nlmestep.store.folder import ResultsFolder


def run(mark, *more):
    return {name: [mark] for name in ("a.json", "a.lst", "a.ext", *more)}


def visible(folder):
    return {path.name: path.read_text() for path in folder.glob("[!.]*") if path.is_file()}


def everywhere(folder):
    """The names and texts of the files that a user can see, in the subfolders too."""
    paths = (*folder.glob("[!.]*"), *folder.glob("[!.]*/*"))
    return {(path.name, path.read_text()) for path in paths if path.is_file()}


def as_text(files):
    return {name: text for name, [text] in files.items()}


@pytest.fixture
def folder(tmp_path):
    folder = ResultsFolder(tmp_path / "out", "a")
    folder.replace_run(run("old", "a.cov"), "old")
    return folder


def test_a_new_run_leaves_nothing_of_the_old(folder):
    assert folder.replace_run(run("new"), "new") is None
    assert visible(folder.path) == as_text(run("new"))


def test_stopping_at_any_moment_never_mixes_two_runs(tmp_path, monkeypatch):
    class Killed(BaseException):
        pass

    def failing_after(allowed, action, calls):
        def act(*arguments):
            if next(calls) >= allowed:
                raise Killed
            return action(*arguments)

        return act

    old, new = run("old", "a.cov"), run("new", "sdtab")
    for allowed in count():
        folder = ResultsFolder(tmp_path / str(allowed), "a")
        folder.replace_run(old, "old")
        with monkeypatch.context() as patch:
            calls = count()
            for name in ("replace", "unlink"):
                patch.setattr(Path, name, failing_after(allowed, getattr(Path, name), calls))
            try:
                folder.replace_run(new, "new")
                break
            except Killed:
                pass
        left = visible(folder.path)
        assert len(set(left.values())) <= 1
        assert "a.json" not in left or left in (as_text(old), as_text(new))
        assert left == as_text(new) or everywhere(folder.path) >= set(as_text(old).items())
        folder.replace_run(run("next"), "next")  # what is left is still known to be ours
        assert visible(folder.path) == as_text(run("next"))
        assert not list(folder.path.glob("*part*"))
    assert allowed == 14  # the new folder, four files out, the ledger, four in, and four removals


@pytest.mark.parametrize("files_with_room", range(4))
def test_a_full_disk_leaves_the_old_run(folder, monkeypatch, files_with_room):
    before, calls = sorted(folder.path.iterdir()), count()

    def sync(_):
        if next(calls) >= files_with_room:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", sync)
    with pytest.raises(InputError, match="No space left"):
        folder.replace_run(run("new"), "new")
    assert visible(folder.path) == as_text(run("old", "a.cov"))
    rescued = [folder.path / "a.new1"] * (files_with_room == 3)  # only the ledger had no room
    assert sorted(folder.path.iterdir()) == before + rescued


def test_runs_at_the_same_time_take_turns(folder):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: folder.replace_run(run(str(n), f"table{n}"), str(n)), range(12)))
    left = visible(folder.path)
    assert left == as_text(run(left["a.json"], f"table{left['a.json']}"))


def test_a_file_that_was_changed_is_no_longer_ours(folder):
    (folder.path / "a.ext").write_text("NONMEM's")
    with pytest.raises(InputError, match="--force"):
        folder.replace_run(run("new"), "new")
    replace(folder, force=True).replace_run(run("new"), "new")
    assert visible(folder.path) == as_text(run("new"))


def test_a_changed_file_that_is_not_in_the_way_stays(folder):
    (folder.path / "a.cov").write_text("notes")
    folder.replace_run(run("new"), "new")
    assert visible(folder.path)["a.cov"] == "notes"


def test_another_stems_table_is_not_replaced(folder):
    ResultsFolder(folder.path, "b").replace_run({"b.json": ["b"], "sdtab": ["b"]}, "b")
    with pytest.raises(InputError, match="belongs to the run b"):
        folder.check(["sdtab"])
    folder.replace_run(run("new"), "new")
    assert visible(folder.path)["sdtab"] == "b"


def test_a_link_is_replaced_and_not_written_through(folder, tmp_path):
    outside = tmp_path / "outside"
    outside.write_text("kept")
    (folder.path / "sdtab").symlink_to(outside)
    replace(folder, force=True).replace_run(run("new", "sdtab"), "new")
    assert outside.read_text() == "kept"


def test_added_files_stay_with_the_same_fit_and_move_aside_with_another(folder):
    folder.add({"a.bootstrap.json": ["hours"]}, "old")
    assert folder.replace_run(run("again"), "old") is None
    assert visible(folder.path)["a.bootstrap.json"] == "hours"
    attic = folder.replace_run(run("new"), "new")
    assert visible(folder.path) == as_text(run("new"))
    assert visible(attic) == as_text(run("again")) | {"a.bootstrap.json": "hours"}


def test_nothing_is_added_to_a_fit_that_has_been_replaced(folder):
    with pytest.raises(InputError, match="another run has replaced"):
        folder.add({"a.sir.json": ["late"]}, "older")


def test_checking_leaves_no_trace(tmp_path):
    ResultsFolder(tmp_path / "deep" / "out", "a").check(["a.json"])
    assert not list(tmp_path.iterdir())
