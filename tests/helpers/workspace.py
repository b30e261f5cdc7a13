"""Small control files in a scratch folder, and the command line run on them."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

from nlmestep.cli import main

ROOT = Path(__file__).parents[2]
MAIN = "import sys\nfrom nlmestep.cli import main\nsys.exit(main())"

THEO = """\
$PROBLEM Theophylline
$INPUT ID AMT=DROP TIME DV BWT
$DATA theo.csv IGNORE=@
$PRED
  KA = THETA(1)*EXP(ETA(1))
  V = THETA(2)*EXP(ETA(2))
  K = THETA(3)*EXP(ETA(3))
  IPRED = 320/V*KA/(KA - K)*(EXP(-K*TIME) - EXP(-KA*TIME))
  Y = IPRED + IPRED*EPS(1) + EPS(2)
$THETA (0, 2) ; KA
       (0, 50) ; V
       (0, 0.1) ; K
$OMEGA BLOCK(3) 0.2 0.1 0.2 0.1 0.1 0.2
$SIGMA 0.1 0.1
$ESTIMATION METHOD=0 POSTHOC
$COVARIANCE PRINT=ERS
$TABLE ID TIME IPRED CWRES NOPRINT ONEHEADER FILE=sdtab
"""

SAMPLE = (3.1, 4.7, 5.2, 6.9, 2.4, 5.5, 4.1, 7.3, 3.8, 5.0, 6.1, 4.4)
NORMAL = """\
$PROBLEM A normal sample
$INPUT DV GRP
$DATA sample.csv
$PRED Y = LOG(THETA(S2)) + (DV - THETA(MU))**2/THETA(S2)
$THETA MU=3 S2=(0, 4)
$ESTIMATION -2LL
$COVARIANCE MATRIX=R
"""


def furnish(folder):
    shutil.copy(ROOT / "data" / "theo.csv", folder)
    (folder / "sample.csv").write_text("".join(f"{value},{n % 2}\n" for n, value in enumerate(SAMPLE)))
    (folder / "theo.ctl").write_text(THEO)
    (folder / "normal.ctl").write_text(NORMAL)
    return folder


def nlmestep(*words):
    """The exit code of a command run in this process."""
    return main([str(word) for word in words])


def launch(*words, before="", **options):
    """A command in a process of its own, after some lines of Python."""
    code = f"import sys\n{before}\n{MAIN}"
    command = [sys.executable, "-c", code, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=False, **options)


def record(path):
    def refuse(constant):
        raise ValueError(f"{constant} is not JSON")

    return json.loads(Path(path).read_text(), parse_constant=refuse)


def contents(folder):
    """Every file under a folder, hidden ones too."""
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for path in Path(folder).rglob("*")
        if path.is_file()
    }


def edit(path, old, new):
    text = Path(path).read_text()
    assert old in text
    Path(path).write_text(text.replace(old, new))
