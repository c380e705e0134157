"""A script in the making: which objects it has defined, and the source that stands for each."""

from collections.abc import Callable, Mapping
from typing import Any

from brian2 import (
    BrianObject,
    CodeRunner,
    Network,
    PoissonInput,
    Subgroup,
    TimedArray,
    second,
)
from brian2.core.variables import Constant

from ..._compiler.reading.messages import label
from ...errors import UnsupportedModelError
from .._objects import resolve
from .listing import Listing
from .literals import call, constant, mapping, scalar
from .strings import external_names

Writer = Callable[["Draft", Any], None]


class Draft:
    """Writes each object when it is first needed, so that its dependencies come before it.

    ``writer(obj)`` gives the function that writes an object.
    """

    def __init__(
        self, network: Network, namespace: Mapping[str, Any], writer: Callable[[Any], Writer]
    ) -> None:
        self.network, self.namespace, self.writer = network, namespace, writer
        self.objects = sorted(network.sorted_objects, key=lambda obj: (len(obj.name), obj.name))
        self.out = Listing()
        self.sources: dict[Any, str] = {}  # by Brian2's id, which a weak proxy shares with its object
        self.added: list[str] = []

    def refer(self, obj: Any) -> str:
        """Return the source that stands for an object."""
        if obj.id not in self.sources:
            if isinstance(obj, BrianObject) and not isinstance(obj, Subgroup):
                self._check_member(obj)
            self.writer(obj)(self, obj)
        return self.sources[obj.id]

    def _check_member(self, obj: BrianObject) -> None:
        if all(obj.id != member.id for member in self.objects):
            raise UnsupportedModelError(f"{label(obj)} is used by the network, but is not in it. Add it.")

    def define(self, obj: Any, source: str) -> str:
        """Bind an object to a Python name, and return that name."""
        self.out.add("")
        name = self.sources[obj.id] = self.out.assign(obj.name, source)
        if any(obj.id == member.id for member in self.objects):
            self.added.append(name)
        return name

    def part(self, runner: BrianObject, source: str, when: str, order: int | None) -> None:
        """Note a runner that a constructor makes, and move it if it is not in that default place."""
        self.sources[runner.id] = source
        if runner.when != when:
            self.out.add(f"{source}.when = {str(runner.when)!r}")
        if runner.order != order:
            self.out.add(f"{source}.order = {int(runner.order)}")

    def externals(self, group: Any) -> str:
        """Return the source of a namespace that holds all that the group reads from outside."""
        extra = [obj for obj in self.objects if obj.__class__ is CodeRunner or isinstance(obj, PoissonInput)]
        names = external_names(group, [runner for runner in extra if runner.group.id == group.id])
        return mapping({name: self._external(group, name) for name in names})

    def late_namespace(self, obj: Any, name: str) -> None:
        """Give a namespace to an object whose constructor takes none."""
        if (namespace := self.externals(obj)) != "{}":
            self.out.add(f"{name}.namespace = {namespace}")

    def _external(self, group: Any, name: str) -> str:
        value = resolve(group, name, self.namespace)
        if isinstance(value, Constant):
            return constant(value)
        if isinstance(value, TimedArray):
            if value.id not in self.sources:
                self._timed_array(value, name)
            return self.sources[value.id]
        raise UnsupportedModelError(
            f"{label(group)}: {name!r} is defined in Python, and a script holds none of your Python code. "
            "Write it out as a subexpression, or tabulate it in a TimedArray."
        )

    def _timed_array(self, array: TimedArray, name: str) -> None:
        values = self.out.array(f"{name}.values", array.values, array.dim)
        self.sources[array.id] = self.out.assign(
            name, call("TimedArray", values, dt=scalar(array.dt * second))
        )
