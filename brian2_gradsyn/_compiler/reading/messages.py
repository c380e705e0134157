"""How messages name Brian2's objects, and what they advise."""

import difflib
from collections.abc import Iterable
from typing import Any

from ...errors import UnsupportedModelError


def label(obj: Any) -> str:
    """Name an object in a message. ``__class__`` sees through Brian2's weak proxies, unlike ``type``."""
    return f"{obj.__class__.__name__} '{obj.name}'"


def view_name(view: Any) -> str:
    return f"{view.group_name}.{view.name}"


def refusal(where: str, problem: str, remedy: str) -> UnsupportedModelError:
    return UnsupportedModelError(f"{where}: {problem}. {remedy}.")


def did_you_mean(name: str, known: Iterable[str], quote: str = "'") -> str:
    """A sentence to append to a message, or nothing if no known name is close."""
    close = difflib.get_close_matches(name, [each for each in known if each != name], n=1)
    return f" Did you mean {quote}{close[0]}{quote}?" if close else ""
