"""Items that hold text, such as SEX, which the code compares with quoted values.

The compiled code knows only numbers, so each text stands for one. Case does not matter, as in all code.
"""

import math
import unicodedata
from collections.abc import Mapping
from itertools import count

import numpy as np

from nlmestep.base.arrays import Floats
from nlmestep.base.errors import InputError
from nlmestep.dataset.cells import Cells, plain_number, text_of
from nlmestep.dataset.sheet import Sheet
from nlmestep.dataset.spec import DataSpec


def level_of(text: str) -> str:
    """The one spelling of a text that counts."""
    return " ".join(unicodedata.normalize("NFC", text).upper().split())


def number_for(level: str, levels: dict[str, float]) -> float:
    """That of a known text. A new one is added, with the least whole number from 1 that is still free."""
    if level not in levels:
        taken, own = set(levels.values()), plain_number(level)  # so that the text 101 is the number 101
        is_free = math.isfinite(own) and own not in taken
        levels[level] = own if is_free else next(float(n) for n in count(1) if n not in taken)
    return levels[level]


def level_numbers(
    sheet: Sheet, name: str, cells: Cells, data: DataSpec
) -> tuple[Floats, Mapping[str, float]]:
    """A number for each row, NaN where the text is missing, and the number of each text."""
    levels = dict(data.levels[name])
    if data.has_all_levels and not cells.is_text:  # the numbers themselves, as in a table of the fit
        values = cells.numbers()
        _refuse_unknown(sheet, name, cells, ~np.isin(values, [*levels.values()]) & ~np.isnan(values), levels)
        return values, levels
    numbers = np.full(len(cells.pool), np.nan)
    places, firsts = np.unique(cells.codes, return_index=True)
    absent = (cells.missing() | cells.nulls())[firsts]
    for _, place, is_absent in sorted(zip(firsts.tolist(), places.tolist(), absent.tolist(), strict=True)):
        level = level_of(text_of(cells.pool[place]))
        if not is_absent or level in levels:  # NA may be North America
            numbers[place] = number_for(level, levels)
    values = numbers[cells.codes]
    if data.has_all_levels:
        known = data.levels[name]
        _refuse_unknown(sheet, name, cells, ~np.isin(values, [*known.values()]) & ~np.isnan(values), known)
    elif not np.isin(values, [*data.levels[name].values()]).any() and _are_numbers(
        levels.keys() - data.levels[name]
    ):
        cause = f"the code compares {name} with '{next(iter(levels))}', and the data have no such text there"
        raise InputError(cause, f"{name} holds numbers, so compare it with a number.", sheet.locate(0))
    return values, levels


def _are_numbers(levels: set[str]) -> bool:
    return all(math.isfinite(plain_number(level)) for level in levels)


def _refuse_unknown(
    sheet: Sheet, name: str, cells: Cells, rows: np.ndarray, known: Mapping[str, float]
) -> None:
    if rows.any():
        row = int(rows.argmax())
        cause = f"{name} is `{cells.text(row)}`, which is neither in the model's code nor in its own data"
        raise InputError(cause, f"Give one of {', '.join(known)}.", sheet.locate(row))
