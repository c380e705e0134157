"""From a Brian2 network to the Python statements that build it again."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from brian2 import (
    BrianObject,
    CodeRunner,
    EventMonitor,
    Network,
    NeuronGroup,
    PoissonGroup,
    PoissonInput,
    PopulationRateMonitor,
    SpikeGeneratorGroup,
    StateMonitor,
    Subgroup,
    Synapses,
    prefs,
)

from ..._compiler.reading.messages import label
from ...errors import UnsupportedModelError
from .._objects import behaves_as
from . import groups, runners
from .arguments import dtype_source
from .draft import Draft, Writer
from .listing import Listing
from .literals import call

_STOCK_SCHEDULE = ["start", "groups", "thresholds", "synapses", "resets", "end"]
_NEURON_SOURCES = (NeuronGroup, PoissonGroup, SpikeGeneratorGroup)
_WRITERS: dict[type, Writer] = {
    NeuronGroup: groups.write_neurons,
    Subgroup: groups.write_subgroup,
    Synapses: groups.write_synapses,
    PoissonGroup: groups.write_poisson_group,
    SpikeGeneratorGroup: groups.write_generator,
    PoissonInput: runners.write_poisson_input,
    StateMonitor: runners.write_state_monitor,
    EventMonitor: runners.write_event_monitor,
    PopulationRateMonitor: runners.write_rate_monitor,
}


def rebuild(network: Network, namespace: Mapping[str, Any]) -> Listing:
    """Return statements that leave a copy of the network, at time 0, in the name ``network``."""
    draft = Draft(network, namespace, _writer)
    _preferences(draft)
    sources = [obj for obj in draft.objects if isinstance(obj, _NEURON_SOURCES)]
    for group in sources:
        draft.refer(group)
    # A Synapses object sees only the linked variables that were set before it was made.
    groups.write_links(draft, [group for group in sources if isinstance(group, NeuronGroup)])
    for kind in (Synapses, PoissonInput, StateMonitor, EventMonitor, PopulationRateMonitor, BrianObject):
        alike = [obj for obj in draft.objects if isinstance(obj, kind)]
        for obj in _in_order_of_making(alike) if kind is PoissonInput else alike:
            draft.refer(obj)
    _activity(draft)
    draft.out.add("")
    draft.out.add("network = " + call("Network", *draft.added))
    if network.schedule != _STOCK_SCHEDULE:
        draft.out.add(f"network.schedule = {[str(slot) for slot in network.schedule]!r}")
    return draft.out


def _in_order_of_making(inputs: list[PoissonInput]) -> list[PoissonInput]:
    """Brian2 numbers these as they are made, and runs them in the order of those numbers as text."""
    numbers = sorted(range(len(inputs)), key=str)
    by_number = dict(zip(numbers, sorted(inputs, key=lambda obj: obj.name), strict=True))
    return [by_number[number] for number in range(len(inputs))]


def _writer(obj: Any) -> Writer:
    if not isinstance(obj, BrianObject):
        return runners.write_clock
    if obj.__class__ is CodeRunner and obj.template == "stateupdate":
        return runners.write_regular_operation
    for kind, writer in _WRITERS.items():
        if behaves_as(obj, kind):
            return writer
    raise UnsupportedModelError(
        f"{label(obj)} cannot be written to a script, which holds Brian2's own neurons, synapses, "
        "inputs and monitors, and no Python code. Remove it, or express it with run_regularly."
    )


def _preferences(draft: Draft) -> None:
    if prefs.core.default_float_dtype != np.float64:
        draft.out.add(f"prefs.core.default_float_dtype = {dtype_source(prefs.core.default_float_dtype)}")
    if prefs.legacy.refractory_timing:
        draft.out.add("prefs.legacy.refractory_timing = True")


def _activity(draft: Draft) -> None:
    # Setting the flag also sets it in all that an object contains, so containers go first.
    flags = {obj.id: True for obj in draft.objects}
    for obj in sorted(draft.objects, key=lambda obj: -len(_family(obj))):
        if flags[obj.id] != obj.active:
            draft.out.add(f"{draft.refer(obj)}.active = {bool(obj.active)}")
            flags |= {member.id: obj.active for member in _family(obj)}


def _family(obj: BrianObject) -> list[BrianObject]:
    return [obj, *(member for part in obj.contained_objects for member in _family(part))]
