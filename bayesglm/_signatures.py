"""Show a function's real keywords, and explain those that it does not have."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import wraps
from typing import Any, TypeVar

from ._messages import did_you_mean

C = TypeVar("C", bound=type)

_CATCH_ALL = re.compile(r"^\*\*\w+\n(?:    .*\n)+", re.MULTILINE)  # Its entry in a docstring.


def refuse_unknown(
    given: Iterable[str], known: Collection[str], hints: Mapping[str, str], where: str = ""
) -> None:
    for name in given:
        if name not in known:
            hint = f" {hints[name]}" if name in hints else did_you_mean(name, known)
            choices = f"The choices are {', '.join(known)}" if known else "It takes none"
            raise TypeError(f"Unexpected keyword {name!r}{where}.{hint} {choices}.")


def _keyword_entries(source: Any, names: Collection[str]) -> str:
    """Give the entries of a numpydoc section of parameters that describe only these names."""
    _, _, section = f"{inspect.getdoc(source)}\n\n".partition("Parameters\n----------\n")
    entries = re.findall(
        r"^(\w[\w, ]*)( : .*\n(?:    .*\n)+)", section.split("\n\n")[0] + "\n", re.M
    )
    return "".join(head + rest for head, rest in entries if {*head.split(", ")} <= {*names})


def pass_keywords_to(function: Any, *sources: tuple[Any, Collection[str]]) -> None:
    """Put some keywords of other callables in place of `**keywords`, for help() and completion."""
    own = inspect.signature(function)
    parameters = [p for p in own.parameters.values() if p.kind is not p.VAR_KEYWORD]
    for source, names in sources:
        theirs = inspect.signature(source).parameters
        parameters += [theirs[name].replace(kind=inspect.Parameter.KEYWORD_ONLY) for name in names]
    function.__signature__ = own.replace(parameters=parameters)
    if text := inspect.getdoc(function):
        entries = "".join(_keyword_entries(*source) for source in sources)
        text = _CATCH_ALL.sub(lambda _: entries, text)
        family = _keyword_entries(sources[0][0], ["family"])
        function.__doc__ = re.sub(r"^family : .*\n    .*\n", lambda _: family, text, flags=re.M)


def explains_keywords(hints: Mapping[str, str]) -> Callable[[C], C]:
    """Make a class's public methods refuse an unknown keyword with advice, under its own name."""

    def checked(method: Callable[..., Any]) -> Callable[..., Any]:
        known = list(inspect.signature(method).parameters)[1:]

        @wraps(method)
        def wrapper(self: Any, *arguments: Any, **keywords: Any) -> Any:
            refuse_unknown(keywords, known, hints, f" for {method.__name__}()")
            return method(self, *arguments, **keywords)

        return wrapper

    def decorate(kind: C) -> C:
        for name, method in inspect.getmembers(kind, inspect.isfunction):
            if not name.startswith("_"):
                method.__qualname__ = f"{kind.__name__}.{name}"  # Python's own errors use it.
                setattr(kind, name, checked(method))
        return kind

    return decorate
