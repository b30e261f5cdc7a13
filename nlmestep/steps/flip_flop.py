"""Telling the two optima of an oral model apart: they have absorption and elimination exchanged."""

from nlmestep.control.spec import Table, TableItem
from nlmestep.protocol.abilities import Tables
from nlmestep.protocol.model import Model, Point

# The customary names of the central volume. V2 is that beside a depot, but is peripheral beside V1 or VC.
_VOLUMES = ("V", "VC", "V1", "V2")
_RATES = ("K", "KE", "KEL", "K20")  # and of the rate constant of elimination


def is_flip_flop(model: Model, point: Point) -> bool:
    """Whether absorption is the slower of the two for most records, going by NONMEM's customary names."""
    if not isinstance(model, Tables):
        return False
    items = tuple(TableItem(name, name) for name in ("KA", "CL", *_RATES, *_VOLUMES))
    [table], _ = model.tabulate(point, [Table(items)])
    rate, volume = (next((name for name in names if name in table), None) for names in (_RATES, _VOLUMES))
    if "KA" not in table or not (rate or ("CL" in table and volume)):
        return False
    elimination = table[rate] if rate else table["CL"] / table[volume]
    return bool((table["KA"] < elimination).mean() > 0.5)
