"""Local processes: what they share, and how they end."""

import os
import signal
import subprocess
import sys
import threading

import psutil
import pytest
from helpers.textbook import fit, normal

from nlmestep import InputError, sir
from nlmestep.jobs.workers import map_tasks, workers

UNGUARDED = """
import os, time
from nlmestep.jobs.workers import map_tasks
print("begun", flush=True)
for _, worker in map_tasks(lambda _, wait: time.sleep(wait) or os.getpid(), None, [0, 600, 600], jobs=2):
    print(worker, flush=True)
"""


def test_a_worker_keeps_what_is_shared_from_round_to_round():
    def count(seen, task):
        seen.append(task)
        return os.getpid(), len(seen), os.environ["OPENBLAS_NUM_THREADS"]

    with workers(count, [], jobs=2, scheduler=None) as run:
        results = [result for _ in range(2) for _, result in run(range(5))]
    assert len(set(results)) == 10
    assert len({worker for worker, _, _ in results} - {os.getpid()}) in (1, 2)
    assert {threads for _, _, threads in results} == {"1"}


def test_processes_give_the_same_bits():
    fitted = fit(normal())
    assert sir(fitted, 100, jobs=2).table.equals(sir(fitted, 100).table)


def test_the_tasks_of_a_worker_that_dies_are_done_again(tmp_path):
    def die_once(mark, task):
        if task == 2 and not mark.exists():
            mark.touch()
            os._exit(1)
        return -task

    assert sorted(map_tasks(die_once, tmp_path / "mark", range(4), jobs=2)) == [(i, -i) for i in range(4)]


def test_workers_that_always_die_end_the_job():
    with pytest.raises(InputError, match="keep dying"):
        list(map_tasks(lambda *_: os._exit(1), None, range(2), jobs=2))


def test_what_cannot_be_sent_is_refused():
    with pytest.raises(InputError, match="cannot be sent"):
        list(map_tasks(max, threading.Lock(), range(2), jobs=2))


@pytest.mark.skipif(os.name == "nt", reason="signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_workers_end_with_a_script_that_has_no_main_guard(tmp_path, name):
    (tmp_path / "script.py").write_text(UNGUARDED)
    with subprocess.Popen(
        [sys.executable, tmp_path / "script.py"],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    ) as script:
        assert script.stdout.readline() == "begun\n"
        worker = int(script.stdout.readline())
        assert worker in [child.pid for child in psutil.Process(script.pid).children()]
        script.send_signal(getattr(signal, name))
        # The pipe closes only when every process that inherited it has ended.
        assert script.communicate(timeout=60)[0] == ""
