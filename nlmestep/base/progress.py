"""A progress bar on standard error, for a terminal or a notebook."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic
from typing import Any

Advance = Callable[[int, int], None]  # called with how many are done, and of how many

_SECONDS_UNSEEN = 0.5  # quicker work shows nothing
_LONGEST_TEXT = 60
_WITH_TOTAL = "{desc} {percentage:3.0f}%|{bar:30}| {n_fmt}/{total_fmt}, {remaining} left"
_WITHOUT_TOTAL = "{desc}{postfix} [{elapsed}]"


def is_watched() -> bool:
    """Whether a person is likely to see standard error as it is written."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def live_bar(title: str) -> Iterator[Callable[..., None]]:
    """Gives a `progress` for any function. It takes the work done and the total; or a search's iteration,
    objective and point; or a line of text. The bar is gone when the block ends."""
    began, bars = monotonic(), list[Any]()

    def advance(*state: Any) -> None:
        if monotonic() - began < _SECONDS_UNSEEN:
            return
        done, total, text = 0, None, ""
        match state:
            case first, second:
                done, total = first, second
            case iteration, ofv, _:
                text = f"iteration {iteration}, objective {ofv:.8g}"
            case (line,):
                text = " ".join(line.split())[:_LONGEST_TEXT]
        if not bars:
            from tqdm import tqdm

            layout = _WITHOUT_TOTAL if total is None else _WITH_TOTAL
            settings = {"initial": done, "total": total, "postfix": text, "bar_format": layout, "miniters": 0}
            bars.append(tqdm(desc=title, leave=False, **settings))
        bar = bars[0]
        bar.total, bar.postfix = total, text
        bar.update(done - bar.n)

    try:
        yield advance
    finally:
        for bar in bars:
            bar.close()
