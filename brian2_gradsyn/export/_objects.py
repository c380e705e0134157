"""Questions about Brian2 objects that all the exports ask."""

from collections.abc import Mapping
from typing import Any, Protocol

from brian2 import BrianObject, Network, get_device
from brian2.core.namespace import get_local_namespace
from brian2.devices.device import RuntimeDevice

from .._compiler.reading.messages import label
from ..errors import UnsupportedModelError


class Model(Protocol):
    """What the exports read of a `DifferentiableNetwork`."""

    @property
    def network(self) -> Network: ...

    @property
    def namespace(self) -> Mapping[str, Any]: ...

    @property
    def parameters(self) -> tuple[Any, ...]: ...


def network_and_namespace(
    source: Model | Network, namespace: Mapping[str, Any] | None
) -> tuple[Network, Mapping[str, Any]]:
    """Unpack the first argument of a public function, which must call this directly."""
    if not isinstance(get_device(), RuntimeDevice):
        raise UnsupportedModelError(
            "The values of a network cannot be read on a standalone device. Call set_device after exporting."
        )
    if isinstance(source, Network):
        return source, get_local_namespace(level=2) if namespace is None else namespace
    if not isinstance(getattr(source, "network", None), Network) or not hasattr(source, "namespace"):
        raise TypeError(f"Expected a DifferentiableNetwork or a Network, but got {type(source).__name__}.")
    if namespace is not None:
        raise TypeError("A DifferentiableNetwork brings its own namespace. Pass one only with a Network.")
    return source.network, source.namespace


def behaves_as(obj: BrianObject, kind: type) -> bool:
    """Tell whether an object is a ``kind``, or of a subclass that runs no code of its own."""
    hooks = ("before_run", "run", "after_run")
    return isinstance(obj, kind) and all(
        getattr(obj.__class__, hook) is getattr(kind, hook) for hook in hooks
    )


def resolve(group: Any, name: str, namespace: Mapping[str, Any]) -> Any:
    """Look up a name as ``Network.run`` would in the code of a group."""
    try:
        return group.resolve_all([name], namespace, user_identifiers=set())[name]
    except KeyError:
        raise KeyError(f"{label(group)} reads {name!r}, but no namespace has a value for it.") from None
