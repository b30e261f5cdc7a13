"""The files of the repository that a wheel carries along: the examples and the index of diagnostics."""

from pathlib import Path

import nlmestep


def bundled(name: str) -> Path:
    """A checkout has them beside the package, and a wheel inside it. `name` is the path in the checkout."""
    package = Path(nlmestep.__file__).parent
    return (package / "bundled" if (package / "bundled").is_dir() else package.parent) / name
