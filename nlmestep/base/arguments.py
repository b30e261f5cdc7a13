"""Errors that name the wrong argument of a public function. The function's annotations say what is right.

Numbers, flags, names and callbacks are checked before the call, since a wrong one could pass unnoticed. All
else is left to the function, which may take more than it declares and knows the better remedy. Only if the
function fails is the argument looked for.
"""

import inspect
import os
import re
import reprlib
import sys
from collections import abc
from contextlib import suppress
from functools import cache, wraps
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, Literal, ParamSpec, TypeVar, Union, get_args, get_origin, get_type_hints

from nlmestep.base.errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_PLAIN = {  # what is checked before the call, and how to ask for it
    bool: "True or False",
    int: "a whole number",
    float: "a number",
    str: "text",
    os.PathLike: "a path",
    abc.Callable: "a function",
    NoneType: "None",
}
_SOURCES = {"Problem": "InitStep", "Fit": "EstStep", "Covariance": "CovStep"}
_LEAST = {"samples": 1, "jobs": 1, "threads": 1, "starts": 1, "draws": 1, "seed": 0, "maxeval": 0}


def checked(function: abc.Callable[Arguments, Result]) -> abc.Callable[Arguments, Result]:
    @wraps(function)
    def call(*positional: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        given = _given(function, positional, keywords)
        for name, value, hint in given:
            is_plain = all(_kind(option) in (*_PLAIN, Literal) for option in _options(hint))
            is_plain |= bool in _options(hint) and not isinstance(value, abc.Iterable)
            if is_plain and value is not None and not _fits(value, hint):
                raise _refusal(name, value, hint)
        try:
            return function(*positional, **keywords)
        except InputError as error:
            if error.where or not (culprit := _culprit(given, error.cause)):
                raise
            cause = f"{culprit[0]}={_shown(culprit[1])}: {error.cause}"
            raise type(error)(cause, error.remedy) from error.__cause__
        except (TypeError, ValueError, AttributeError, LookupError, ArithmeticError) as error:
            if wrong := next((argument for argument in given if _is_wrong(*argument)), None):
                raise _refusal(*wrong) from error
            raise

    return call


def _given(function: Any, positional: tuple, keywords: dict[str, Any]) -> list[tuple[str, Any, Any]]:
    """The name, value and annotation of each argument. Empty if Python itself will refuse the call."""
    signature, hints = _declared(function)
    with suppress(TypeError):
        return [
            (name, each, hints.get(name, Any))
            for name, value in signature.bind(*positional, **keywords).arguments.items()
            for each in (
                value if signature.parameters[name].kind is inspect.Parameter.VAR_POSITIONAL else [value]
            )
        ]
    return []


@cache
def _declared(function: Any) -> tuple[inspect.Signature, dict[str, Any]]:
    import pandas

    names: dict[str, Any] = {"pd": pandas}
    while True:
        try:
            return inspect.signature(function), get_type_hints(function, localns=names)
        except NameError as error:  # a type that its module imports only for type checkers
            if not error.name or error.name in names:
                raise
            names[error.name] = getattr(sys.modules["nlmestep"], error.name, Any)


def _options(hint: Any) -> tuple[Any, ...]:
    return get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)


def _kind(hint: Any) -> Any:
    return get_origin(hint) or hint


def _fits(value: Any, hint: Any) -> bool:
    return any(_fits_option(value, option) for option in _options(hint))


def _fits_option(value: Any, hint: Any) -> bool:
    """As leniently as Python and NumPy go: 3.0 is a whole number, and an array is a sequence."""
    kind, parts = _kind(hint), get_args(hint)
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()
    if kind is Literal:  # the function knows its words, and in which case it takes them
        return any(isinstance(value, type(word)) for word in parts)
    if kind is bool:
        return isinstance(value, Integral) and value in (0, 1)
    if kind in (int, float):
        return isinstance(value, Real) and (kind is float or value % 1 == 0)
    if kind is abc.Mapping:
        if not hasattr(value, "items"):
            return False
        return not parts or all(_fits(key, parts[0]) and _fits(item, parts[1]) for key, item in value.items())
    if kind in (abc.Sequence, abc.Collection, abc.Iterable, tuple):
        is_plural = isinstance(value, abc.Iterable) and not isinstance(value, str)
        has_items = parts and isinstance(value, abc.Collection)  # an iterator would be used up
        return is_plural and not (has_items and not all(_fits(item, parts[0]) for item in value))
    if _is_numpys(kind):
        return isinstance(value, abc.Iterable | Real) or hasattr(value, "__array__")
    return kind is Any or not isinstance(kind, type) or isinstance(value, kind)


def _is_numpys(kind: Any) -> bool:
    return getattr(kind, "__module__", "").startswith("numpy") or getattr(kind, "__name__", "") == "ArrayLike"


def _is_out_of_range(name: str, value: Any) -> bool:
    if not isinstance(value, Real):
        return False
    return not 0 < float(value) < 1 if name == "level" else name in _LEAST and value < _LEAST[name]


def _is_wrong(name: str, value: Any, hint: Any) -> bool:
    is_inexact = isinstance(value, float) and int in _options(hint) and float not in _options(hint)
    return is_inexact or not _fits(value, hint) or _is_out_of_range(name, value)


def _culprit(given: list[tuple[str, Any, Any]], cause: str) -> tuple[str, Any] | None:
    """The one argument that a refusal is about, unless the refusal names it already."""

    def mentions(word: str) -> bool:
        return bool(word and re.search(rf"(?<![\w/]){re.escape(word)}(?![\w/])", cause, re.IGNORECASE))

    def is_quoted(value: Any) -> bool:
        if isinstance(value, str):
            return mentions(value)
        return type(value).__repr__ is object.__repr__ and repr(value) in cause

    suspects = [(name, value) for name, value, hint in given if _is_wrong(name, value, hint)]
    suspects = suspects or [(name, value) for name, value, _ in given if is_quoted(value)]
    if len(suspects) != 1 or re.match(rf"(?:the )?{suspects[0][0]}\b", cause):
        return None
    return suspects[0]


def _refusal(name: str, value: Any, hint: Any) -> InputError:
    options = [option for option in _options(hint) if option is not NoneType]
    wanted = " or ".join(dict.fromkeys(map(_in_words, options)))
    if any(_is_numpys(_kind(option)) for option in options):
        wanted = "an array or a list"
    if _is_out_of_range(name, value):
        wanted = "a share between 0 and 1" if name == "level" else f"{_LEAST[name]} or more"
    return InputError(f"{name} is {_shown(value)}", f"Give {wanted}.")


def _in_words(hint: Any) -> str:
    kind, parts = _kind(hint), get_args(hint)
    if kind is Literal:
        return " or ".join(map(repr, parts))
    if kind in (abc.Sequence, abc.Collection, abc.Iterable, tuple):
        return "a list" + (
            f" in which each is {' or '.join(map(_in_words, _options(parts[0])))}" if parts else ""
        )
    name = "dict" if kind is abc.Mapping else getattr(kind, "__name__", "value")
    return _PLAIN.get(kind) or (f"the result of {_SOURCES[name]}" if name in _SOURCES else f"a {name}")


def _shown(value: Any) -> str:
    is_simple = value is None or isinstance(value, str | Real | list | tuple | dict | set)
    return " ".join(reprlib.repr(value).split()) if is_simple else f"<{type(value).__name__}>"
