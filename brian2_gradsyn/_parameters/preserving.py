"""Trying other values of the parameters, and leaving no trace of it."""

from __future__ import annotations

from collections.abc import Iterator, MutableMapping, Sequence
from contextlib import contextmanager
from typing import Any

from .parameter import ConstantParameter, Parameter

_ABSENT = object()


@contextmanager
def preserved(parameters: Sequence[Parameter]) -> Iterator[None]:
    """Put the values back afterwards.

    Setting a constant can add its name to a namespace, where it would hide later changes to the user's own
    variable. So the namespaces are put back, and not just the number.
    """
    arrays = [(p, p.get()) for p in parameters if not isinstance(p, ConstantParameter)]
    names = [
        (namespace, p.name, namespace.get(p.name, _ABSENT))
        for p in parameters
        if isinstance(p, ConstantParameter)
        for namespace in _namespaces(p)
    ]
    try:
        yield
    finally:
        for namespace, name, value in names:
            if value is _ABSENT:
                namespace.pop(name, None)
            else:
                namespace[name] = value
        for parameter, values in arrays:
            # Not `set`, which would refuse to put back a NaN.
            parameter._write(values)


def _namespaces(constant: ConstantParameter) -> list[MutableMapping[str, Any]]:
    scope = constant.scope
    found = [scope.overrides, scope.home(constant.name), *(reader.namespace for reader in constant.readers)]
    return [namespace for namespace in found if namespace is not None]
