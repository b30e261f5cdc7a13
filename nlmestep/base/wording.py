"""Counts and lists as messages word them."""

from collections.abc import Sequence


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def ordinal(number: float) -> str:
    ending = {1.0: "st", 2.0: "nd", 3.0: "rd"}.get(number % 10) if number // 10 != 1 else None
    return f"{number:g}{ending or 'th'}"


def listed(names: Sequence[str], most: int = 6) -> str:
    """Such as `A, B, C and 4 more`."""
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def in_words(items: Sequence[str], most: int = 12) -> str:
    """Such as `A, B and C`."""
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
