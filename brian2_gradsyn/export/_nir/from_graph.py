"""From a NIR graph to stock Brian2 objects."""

import math
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from brian2 import (
    Clock,
    Network,
    NeuronGroup,
    Quantity,
    SpikeGeneratorGroup,
    StateUpdateMethod,
    Synapses,
    second,
)

from . import stepping
from .conventions import Conventions, conventions, import_nir
from .flat_graph import SPIKING, FlatGraph, kind
from .reduction import arriving_signals, shapes
from .signals import Signal, Trains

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
_ABOVE, _SUBTRACT = "v > v_threshold", "v -= v_threshold - v_reset"
# For each choice of reset: the threshold, the reset, and the equations that they need.
_RESETS = {
    "constant": (_ABOVE, "v = v_reset", ""),
    "subtract": (_ABOVE, _SUBTRACT, ""),
    "subtract_next_step": (_ABOVE, _SUBTRACT, ""),
    "subtract_snntorch_no_delay": (
        f"{_ABOVE} + was_above*(v_threshold - v_reset)",
        _SUBTRACT,
        f"was_above = int({_ABOVE}) : 1 (constant over dt)",
    ),
}


@dataclass(frozen=True, eq=False)
class ImportedNetwork:
    """The Brian2 objects that `from_nir` builds, under the names of the graph's nodes.

    A group holds a node's elements in C order: that of ``[channel, row, column]`` for an image.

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
    reset: str | Mapping[str, str] = "constant",
    method: str | Mapping[str, str] = "euler",
) -> ImportedNetwork:
    """Build stock Brian2 objects from a NIR graph with spiking inputs.

    Voltages start at 0. Convolution and pooling become synapses, each with a weight of its own.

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
    reset : str, or dict of str to str
        What a spike does to the voltage, which a graph does not record. "constant" sets it to ``v_reset``.
        "subtract" takes ``v_threshold - v_reset`` off it. "subtract_next_step" does that after the next
        step's decay, which is snnTorch's default. "subtract_snntorch_no_delay" is its ``reset_delay=False``,
        whose threshold doubles while a step begins above it. A dictionary chooses for some nodes, by name.
    method : str, or dict of str to str
        Brian2's integration method, for all nodes or for some. snnTorch's is Euler's.

    Returns
    -------
    ImportedNetwork

    Raises
    ------
    UnsupportedModelError
        For Threshold nodes, and for signals between neurons that are not spikes.

    Warns
    -----
    UserWarning
        If `to_nir` wrote the graph from a network with another schedule, method or dt.
    """
    units, graph = conventions(dt, time_unit, spike_area), _read(graph)
    noted = graph.metadata.get("brian2_gradsyn", {})
    _check_noted_units(noted, units)
    flat, clock, names = FlatGraph(graph), Clock(dt=dt), _Names()
    resets = _by_node("reset", reset, "constant", list(_RESETS), flat.layers())
    methods = _by_node("method", method, "euler", list(StateUpdateMethod.stateupdaters), flat.layers())
    shown = {name: flat.population_behind(name) for name in flat.outputs}
    takes = shapes(flat)
    signals = arriving_signals(flat, takes)

    inputs = {
        name: SpikeGeneratorGroup(math.prod(takes[name]), [], [] * second, clock=clock, name=names.new(name))
        for name in flat.inputs
    }
    groups = {
        name: _neurons(
            flat, name, signal, units, resets[name], method=methods[name], clock=clock, name=names.new(name)
        )
        for name, signal in signals.items()
    }
    populations, synapses = inputs | groups, {}
    for target, signal in signals.items():
        for source, trains in signal.trains.items():
            ends, name = (populations[source], groups[target]), names.new(f"{source}_to_{target}")
            synapses[source, target] = _synapses(
                *ends, _MODELS[kind(flat.nodes[target])][1], trains, units, name
            )
    if same_step:
        _schedule_layers(inputs, groups, synapses)
    for name, group in groups.items():
        if resets[name] == "subtract_next_step" and "spike" in group.events:
            # Just before the threshold, the last step's spikes are still listed.
            fire, resetter = group.thresholder["spike"], group.resetter["spike"]
            resetter.when, resetter.order = fire.when, fire.order - 1
    if found := stepping.differences(noted, units.dt, same_step, methods):
        warnings.warn(
            f"The network that this graph was exported from can give other spikes, since {'; '.join(found)}.",
            stacklevel=2,
        )
    network = Network(*populations.values(), *synapses.values())
    return ImportedNetwork(network, inputs, groups, synapses, {k: populations[v] for k, v in shown.items()})


def _read(graph: Any) -> Any:
    nir = import_nir()
    if isinstance(graph, str | os.PathLike):
        path = os.fspath(graph)
        try:
            try:
                graph = nir.read(path)  # This also adds the Input and Output nodes that are missing.
            except (ValueError, TypeError, IndexError):
                # NIR's check of shapes fails on sound graphs, such as Rockpool's. Ours follows.
                graph = nir.read(path, type_check=False)
        except (ValueError, TypeError, KeyError, AssertionError) as error:
            raise ValueError(f"'{path}' does not hold a sound NIR graph ({error!r}).") from error
    if not isinstance(graph, nir.NIRGraph):
        raise TypeError(f"Expected a NIRGraph or the path of one, but got {type(graph).__name__}.")
    return graph


def _by_node(
    option: str, given: str | Mapping[str, str], default: str, allowed: Sequence[str], nodes: Sequence[str]
) -> dict[str, str]:
    chosen = dict(given) if isinstance(given, Mapping) else dict.fromkeys(nodes, given)
    for node, choice in chosen.items():
        if node not in nodes:
            raise ValueError(f"{option} names {node!r}, but the graph's neurons are {list(nodes)}.")
        if choice not in allowed:
            raise ValueError(f"{option} must be one of {list(allowed)}, but is {choice!r}.")
    return dict.fromkeys(nodes, default) | chosen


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


def _check_noted_units(noted: Mapping[str, Any], units: Conventions) -> None:
    for name in ("time_unit", "spike_area"):
        if name in noted and not np.isclose(noted[name], getattr(units, name), rtol=1e-9, atol=0):
            raise ValueError(
                f"The graph was exported with a {name} of {noted[name] * second}, but is being read with "
                f"{getattr(units, name) * second}. Pass the same {name}."
            )


def _neurons(
    flat: FlatGraph, node: str, signal: Signal, units: Conventions, reset: str, **options: Any
) -> NeuronGroup:
    spiking = kind(flat.nodes[node]) in SPIKING
    constants = ["r", "bias", *(["v_threshold", "v_reset"] if spiking else [])]
    threshold, code, more = _RESETS[reset] if spiking else (None, None, "")
    group = NeuronGroup(
        len(signal.bias),
        "\n".join(
            [_MODELS[kind(flat.nodes[node])][0], more, *(f"{each} : 1 (constant)" for each in constants)]
        ),
        threshold=threshold,
        reset=code,
        namespace={"time_unit": units.time_unit * second, "spike_area": units.spike_area * second},
        **options,
    )
    group.bias = signal.bias
    for field in group.equations.parameter_names - {"bias", "was_above"}:
        values = flat.each(node, field, len(group))
        if field.startswith("tau") and not (values > 0).all():
            raise ValueError(f"The NIR node {node!r} has values of {field!r} that are not positive.")
        group.variables[field].set_value(values * (units.time_unit if field.startswith("tau") else 1))
    if options["method"] in ("exact", "linear") and "I" in group.equations:
        _check_solvable(group, node)
    return group


def _check_solvable(group: NeuronGroup, node: str) -> None:
    if np.isclose(group.tau_mem_[:], group.tau_syn_[:], rtol=1e-9, atol=0).any():
        raise ValueError(
            f"The NIR node {node!r} has equal time constants, for which Brian2's exact solution divides by "
            "zero. Use method='rk4'."
        )


def _synapses(
    source: Any,
    target: NeuronGroup,
    effect: str,
    trains: Trains,
    units: Conventions,
    name: str,
) -> Synapses:
    synapses = Synapses(
        source, target, "w : 1", on_pre=effect, namespace=target.namespace, clock=target.clock, name=name
    )
    pre, post, weights, delays = trains.synapses()
    if not len(pre):
        synapses.connect(False)
        return synapses
    synapses.connect(i=pre, j=post)
    synapses.w = weights
    synapses.delay = delays * units.time_unit * second
    return synapses


def _schedule_layers(
    inputs: dict[str, SpikeGeneratorGroup],
    groups: dict[str, NeuronGroup],
    synapses: dict[tuple[str, str], Synapses],
) -> None:
    """Finish each layer before the next. A pathway that closes a loop then finds the last step's spikes."""
    for group in inputs.values():
        group.when = "before_groups"
    orders = {name: 4 * depth for depth, name in enumerate(groups)}
    # A voltage decays and then takes its input. A current takes its input and then charges the voltage.
    for (_, target), each in synapses.items():
        each.pre.when, each.pre.order = "groups", orders[target] + ("I" not in groups[target].equations)
    for name, group in groups.items():
        has_current = "I" in group.equations
        group.state_updater.order = orders[name] + has_current
        if "spike" in group.events:
            group.set_event_schedule("spike", when="groups", order=orders[name] + 3)
        if has_current:
            # The bias of a step belongs to that step's input too, but Euler's method adds it one step late.
            group.I = group.w_in[:] * group.bias[:] * group.clock.dt / group.tau_syn[:]
