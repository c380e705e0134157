"""From a NIR graph to stock Brian2 objects."""

import os
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from brian2 import Clock, Network, NeuronGroup, Quantity, SpikeGeneratorGroup, Synapses, second

from .conventions import Conventions, conventions, import_nir
from .reduction import SPIKING, FlatGraph, Signal, kind, size

_LEAKY = """dv/dt = (v_leak - v + r*bias)/tau : 1
            tau : second (constant)
            v_leak : 1 (constant)"""
_PERFECT = """dv/dt = r*bias/time_unit : 1"""
_CURRENT_BASED = """dv/dt = (v_leak - v + r*I)/tau_mem : 1
                    dI/dt = (w_in*bias - I)/tau_syn : 1
                    tau_mem : second (constant)
                    tau_syn : second (constant)
                    v_leak : 1 (constant)
                    w_in : 1 (constant)"""
# For each kind of neuron: its equations, and what a spike of weight w does to them.
_MODELS = {
    **dict.fromkeys(("LIF", "LI"), (_LEAKY, "v_post += w*r_post*spike_area/tau_post")),
    **dict.fromkeys(("IF", "I"), (_PERFECT, "v_post += w*r_post*spike_area/time_unit")),
    **dict.fromkeys(("CubaLIF", "CubaLI"), (_CURRENT_BASED, "I_post += w*w_in_post*spike_area/tau_syn_post")),
}


@dataclass(frozen=True, eq=False)
class ImportedNetwork:
    """The Brian2 objects that `from_nir` builds, under the names of the graph's nodes.

    Attributes
    ----------
    network : Network
        All of the objects below.
    inputs : dict of str to SpikeGeneratorGroup
        One for each Input, with no spikes yet.
    groups : dict of str to NeuronGroup
        One for each neuron node, with the voltage ``v``, the constant input ``bias`` and NIR's parameters.
    synapses : dict of (str, str) to Synapses
        By source and target, with one synapse for each weight ``w`` that is not zero.
    outputs : dict of str to Group
        The group that each Output shows.
    """

    network: Network
    inputs: dict[str, SpikeGeneratorGroup]
    groups: dict[str, NeuronGroup]
    synapses: dict[tuple[str, str], Synapses]
    outputs: dict[str, Any]


def from_nir(
    graph: Any,
    *,
    dt: Quantity,
    time_unit: Quantity,
    spike_area: Quantity | None = None,
    same_step: bool = True,
) -> ImportedNetwork:
    """Build stock Brian2 objects from a NIR graph with spiking inputs.

    Voltages start at 0, and are integrated by Euler's method, as in snnTorch.

    Parameters
    ----------
    graph : nir.NIRGraph or path-like
    dt : Quantity
        The time step. snnTorch's export assumes 0.1 ms.
    time_unit : Quantity
        The time that the number 1 stands for in the graph. snnTorch's is ``second``.
    spike_area : Quantity, optional
        The time integral of a spike. The default is ``dt``: a 1 in one step, as in snnTorch.
        Pass ``time_unit`` for a Dirac impulse.
    same_step : bool
        Whether to schedule layer after layer, so that a spike can cross all of them in one step, as in
        snnTorch. If false, Brian2's usual schedule holds, and each layer responds a step later.

    Returns
    -------
    ImportedNetwork

    Raises
    ------
    UnsupportedModelError
        For convolution, pooling and Threshold nodes, and for signals between neurons that are not spikes.
    """
    nir, units = import_nir(), conventions(dt, time_unit, spike_area)
    if isinstance(graph, str | os.PathLike):
        graph = nir.read(os.fspath(graph))
    if not isinstance(graph, nir.NIRGraph):
        raise TypeError(f"Expected a NIRGraph or the path of one, but got {type(graph).__name__}.")
    _check_recorded_units(graph, units)
    flat, clock = FlatGraph(graph), Clock(dt=dt)
    shown = {name: flat.population_behind(name) for name in flat.outputs}
    signals = {name: flat.arriving(name) for name in flat.layers()}
    names = _Names()

    inputs = {
        name: SpikeGeneratorGroup(size(flat.nodes[name]), [], [] * second, clock=clock, name=names.new(name))
        for name in flat.inputs
    }
    groups = {name: _neurons(flat, name, signals[name], units, clock, names.new(name)) for name in signals}
    populations, synapses = inputs | groups, {}
    for target, signal in signals.items():
        for source in dict.fromkeys(source for source, _ in signal.weights):
            ends, name = (populations[source], groups[target]), names.new(f"{source}_to_{target}")
            weights = {delay: w for (sender, delay), w in signal.weights.items() if sender == source}
            synapses[source, target] = _synapses(
                *ends, _MODELS[kind(flat.nodes[target])][1], weights, units, name
            )
    if same_step:
        _schedule_layers(inputs, groups, synapses)
    network = Network(*populations.values(), *synapses.values())
    return ImportedNetwork(network, inputs, groups, synapses, {k: populations[v] for k, v in shown.items()})


class _Names:
    """Turns NIR's free-form names into distinct ones that Brian2 and C++ accept."""

    def __init__(self) -> None:
        self.taken: set[str] = set()

    def new(self, wish: str) -> str:
        name = "nir_" + re.sub(r"[^A-Za-z0-9]+", "_", wish)
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        return name


def _check_recorded_units(graph: Any, units: Conventions) -> None:
    recorded = graph.metadata.get("brian2_gradsyn", {})
    for name in ("time_unit", "spike_area"):
        if name in recorded and not np.isclose(recorded[name], getattr(units, name), rtol=1e-9, atol=0):
            raise ValueError(
                f"The graph was exported with a {name} of {recorded[name] * second}, but is being read with "
                f"{getattr(units, name) * second}. Pass the same {name}."
            )


def _neurons(
    flat: FlatGraph, node: str, signal: Signal, units: Conventions, clock: Clock, name: str
) -> NeuronGroup:
    spiking = kind(flat.nodes[node]) in SPIKING
    constants = ["r", "bias", *(["v_threshold", "v_reset"] if spiking else [])]
    group = NeuronGroup(
        size(flat.nodes[node]),
        "\n".join([_MODELS[kind(flat.nodes[node])][0], *(f"{each} : 1 (constant)" for each in constants)]),
        threshold="v > v_threshold" if spiking else None,
        reset="v = v_reset" if spiking else None,
        method="euler",
        namespace={"time_unit": units.time_unit * second, "spike_area": units.spike_area * second},
        clock=clock,
        name=name,
    )
    group.bias = signal.bias
    for field in group.equations.parameter_names - {"bias"}:
        values = flat.numbers(node, field).ravel()
        if field.startswith("tau") and not (values > 0).all():
            raise ValueError(f"The NIR node {node!r} has values of {field!r} that are not positive.")
        group.variables[field].set_value(values * (units.time_unit if field.startswith("tau") else 1))
    return group


def _synapses(
    source: Any,
    target: NeuronGroup,
    effect: str,
    weights: dict[float, np.ndarray],
    units: Conventions,
    name: str,
) -> Synapses:
    synapses = Synapses(
        source, target, "w : 1", on_pre=effect, namespace=target.namespace, clock=target.clock, name=name
    )
    stacked = np.stack([weight.T for weight in weights.values()], axis=1)
    pre, delay, post = np.nonzero(stacked)
    if not len(pre):
        synapses.connect(False)
        return synapses
    synapses.connect(i=pre, j=post)
    synapses.w = stacked[pre, delay, post]
    synapses.delay = np.array(list(weights))[delay] * units.time_unit * second
    return synapses


def _schedule_layers(
    inputs: dict[str, SpikeGeneratorGroup],
    groups: dict[str, NeuronGroup],
    synapses: dict[tuple[str, str], Synapses],
) -> None:
    """Finish each layer before the next. A pathway that closes a loop then finds the last step's spikes."""
    for group in inputs.values():
        group.when = "before_groups"
    for depth, (name, group) in enumerate(groups.items()):
        # A voltage decays and then takes its input. A current takes its input and then charges the voltage.
        has_current = "I" in group.equations
        group.state_updater.order = 4 * depth + has_current
        for (_, target), each in synapses.items():
            if target == name:
                each.pre.when, each.pre.order = "groups", 4 * depth + (not has_current)
        if "spike" in group.events:
            group.set_event_schedule("spike", when="groups", order=4 * depth + 2)
        if has_current:
            # The bias of a step belongs to that step's input too, but Euler's method adds it one step late.
            group.I = group.w_in[:] * group.bias[:] * group.clock.dt / group.tau_syn[:]
