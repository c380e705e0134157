"""The network that Brian2's `run` would collect."""

from __future__ import annotations

import brian2 as b2

from ..._brian import internals


class _Collected(b2.Network):
    """Its time follows that of Brian2's `run`, once that has run the objects."""

    @property
    def t_(self) -> float:
        ran = any(internals.network_id(obj) == b2.magic_network.id for obj in self.objects)
        return b2.magic_network.t_ if ran else self._own_time

    @t_.setter
    def t_(self, time: float) -> None:
        self._own_time = time


def collect_network(level: int) -> b2.Network:
    """From the frame ``level`` calls above the caller."""
    found = b2.collect(level=level + 1)
    contained = {child.id for obj in found for child in obj.contained_objects}
    objects = [obj for obj in found if obj.id not in contained]
    present = contained | {obj.id for obj in found}
    network = _Collected()
    # As in a magic run, what depends on an object that is out of sight stays out. `add` would refuse
    # objects that have already run.
    network.objects = {obj for obj in objects if not internals.missing_dependencies(obj, present)}
    network.schedule = b2.magic_network.schedule
    return network
