"""How a network is stepped, which NIR leaves to the simulator: its schedule, its methods and its dt.

`to_nir` notes them in the graph's metadata, so that both directions can say what will differ.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from brian2 import Network, NeuronGroup, Synapses, second

from ..._brian.internals import pathways
from ..._compiler.reading.symbols import whole
from .linear import LinearNeurons

#: What `from_nir` builds, by its ``same_step``.
SCHEDULES = {True: "layer after layer", False: "Brian2's usual one"}


def takes_input_first(network: Network, group: NeuronGroup, synapses: Sequence[Synapses]) -> bool:
    """Tell whether, in each step, all spikes reach a group before it is integrated."""
    place = _places(network)
    return all(place[each.id] < place[group.state_updater.id] for each in _onto(group, synapses))


def describe(
    network: Network,
    layers: Sequence[str],
    neurons: Mapping[str, LinearNeurons],
    synapses: Sequence[Synapses],
) -> dict[str, Any]:
    """Return the metadata. A network without thresholds can fit both schedules."""
    fitting = [name for flag, name in SCHEDULES.items() if _fits(network, layers, neurons, synapses, flag)]
    groups = [network[name] for name in layers]
    return {
        "schedule": ", or ".join(fitting) or "one of its own",
        "steps": np.unique([float(group.clock.dt_) for group in groups]),
        "methods": {group.name: _method(group, neurons[group.name]) for group in groups},
    }


def differences(
    noted: Mapping[str, Any], dt: float, same_step: bool, methods: Mapping[str, str]
) -> list[str]:
    """Return a phrase for each way in which the exported network was stepped otherwise."""
    found = []
    if "schedule" in noted and SCHEDULES[same_step] not in noted["schedule"]:
        remedy = f" (same_step={not same_step})" if SCHEDULES[not same_step] in noted["schedule"] else ""
        found.append(f"its schedule is {noted['schedule']}{remedy}, not {SCHEDULES[same_step]}")
    own = noted.get("methods", {})
    if other := {name: x for name, x in own.items() if x not in ("any", methods.get(name, "euler"))}:
        found.append(f"it integrates by method={other}")
    if steps := [x * second for x in noted.get("steps", ()) if not np.isclose(x, dt, rtol=1e-9, atol=0)]:
        found.append(f"its dt is {' and '.join(map(str, steps))}, not {dt * second}")
    return found


def _method(group: NeuronGroup, model: LinearNeurons) -> str:
    if model.current is None and not model.leak.any():
        return "any"  # A constant slope is integrated exactly by all.
    choice = group.state_updater.method_choice
    # Brian2 takes the first of several that applies, and each applies to linear equations.
    choice = choice[0] if isinstance(choice, list | tuple) else choice
    return {"linear": "exact"}.get(choice.lower(), choice.lower()) if isinstance(choice, str) else "your own"


def _fits(
    network: Network,
    layers: Sequence[str],
    neurons: Mapping[str, LinearNeurons],
    synapses: Sequence[Synapses],
    same_step: bool,
) -> bool:
    place, depth = _places(network), {name: k for k, name in enumerate(layers)}
    for name in layers:
        group = network[name]
        update, fire, reset = [group.state_updater], group.thresholder.values(), group.resetter.values()
        for pathway in _onto(group, synapses):
            if not same_step:
                chain = [*update, *fire, pathway, *reset]
            else:
                chain = [
                    *((pathway, *update) if neurons[name].current else (*update, pathway)),
                    *fire,
                    *reset,
                ]
            source = whole(pathway.source)
            sender = getattr(source, "thresholder", {}).get("spike", source)
            closes_loop = same_step and depth.get(source.name, -1) >= depth[name]
            places = [place[runner.id] for runner in chain]
            if places != sorted(places) or (place[pathway.id] < place[sender.id]) != closes_loop:
                return False
    return True


def _places(network: Network) -> dict[Any, int]:
    return {obj.id: k for k, obj in enumerate(network.sorted_objects)}


def _onto(group: NeuronGroup, synapses: Sequence[Synapses]) -> list[Any]:
    return [path for each in synapses if whole(each.target).id == group.id for path in pathways(each)]
