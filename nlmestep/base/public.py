"""What a function gains when it is called by its public name, and not from within nlmestep."""

import inspect
from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps
from typing import Any

from nlmestep.base.arguments import Arguments, Result, checked
from nlmestep.base.progress import is_watched, live_bar


def public(function: Callable[Arguments, Result], module: str) -> Callable[Arguments, Result]:
    """Its errors name a wrong argument, and it shows a bar unless it is given a `progress` of its own."""
    inner = checked(function)
    parameters = inspect.signature(function).parameters.values()
    callbacks = [p.name for p in parameters if p.name.endswith("progress") and p.kind is p.KEYWORD_ONLY]

    @wraps(function)
    def call(*positional: Any, **keywords: Any) -> Result:
        with ExitStack() as bars:
            if all(keywords.get(name) is None for name in callbacks) and is_watched():
                keywords |= {name: bars.enter_context(live_bar(function.__name__)) for name in callbacks}
            return inner(*positional, **keywords)

    call.__module__ = module  # where pickle finds it
    return call
