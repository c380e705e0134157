"""How messages name Brian2's objects, and what they advise."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from ...errors import UnsupportedModelError


def label(obj: Any) -> str:
    """Name an object in a message. ``__class__`` sees through Brian2's weak proxies, unlike ``type``."""
    return f"{obj.__class__.__name__} '{obj.name}'"


def view_name(view: Any) -> str:
    return f"{view.group_name}.{view.name}"


def refusal(where: str, problem: str, remedy: str) -> UnsupportedModelError:
    return UnsupportedModelError(f"{where}: {problem}. {remedy}.")


@contextmanager
def not_too_deep(where: str) -> Iterator[None]:
    """Brian2's checks, SymPy and parts of this package take a call for each level of an expression."""
    try:
        yield
    except RecursionError:
        remedy = "Split it with temporary or summed variables, or raise sys.setrecursionlimit"
        raise refusal(where, "an expression is too long or too deeply nested for Python", remedy) from None


def did_you_mean(name: str, known: Iterable[str], quote: str = "'") -> str:
    """A sentence to append to a message, or nothing if no known name is close."""
    close = difflib.get_close_matches(name, [each for each in known if each != name], n=1)
    return f" Did you mean {quote}{close[0]}{quote}?" if close else ""
