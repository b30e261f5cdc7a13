import subprocess
import sys

COLLECT = """
import gc

from nlmestep.jit.builder import Builder
from nlmestep.jit.kernel import Kernel, _machine_code

gc.disable()
kept, lost = Kernel(Builder()), Kernel(Builder(), optimise=False)
lost.cycle = lost
del lost
_machine_code.cache_clear()
gc.collect()
kept()
print("done")
"""


def test_a_kernel_in_a_reference_cycle_is_collected_safely():
    """In a process of its own, since freeing LLVM's objects in the wrong order is a segmentation fault."""
    done = subprocess.run([sys.executable, "-c", COLLECT], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout) == (0, "done\n"), done.stderr
