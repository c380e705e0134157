"""From a Brian2 network to a NIR graph."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import sympy
from brian2 import (
    Network,
    NeuronGroup,
    PoissonGroup,
    Quantity,
    SpatialNeuron,
    SpikeGeneratorGroup,
    Subgroup,
    Synapses,
)

from ..._brian.internals import connections, pathways
from ..._compiler.reading.code import statements
from ..._compiler.reading.messages import label
from ..._compiler.reading.symbols import MONITORS, whole
from ...errors import UnsupportedModelError
from .._objects import Model, behaves_as, network_and_namespace
from . import stepping
from .conventions import Conventions, conventions, import_nir
from .flat_graph import FlatGraph
from .linear import LinearNeurons, Reader, recognise, refuse

_INPUTS = (SpikeGeneratorGroup, PoissonGroup)


def to_nir(
    source: Model | Network,
    *,
    dt: Quantity,
    time_unit: Quantity,
    spike_area: Quantity | None = None,
    outputs: Sequence[NeuronGroup] | None = None,
    namespace: Mapping[str, Any] | None = None,
) -> Any:
    """Return the network as a NIR graph, with a node of the same name for each group.

    Neurons are recognised from their equations: LIF, IF and current-based LIF, each with or without a
    threshold. A SpikeGeneratorGroup or PoissonGroup becomes an Input, without its spikes or rates. NIR has no
    initial state, so voltages are measured from their present values, in SI units.

    Parameters
    ----------
    source : DifferentiableNetwork or Network
    dt : Quantity
        The step of the simulator that will run the graph.
    time_unit : Quantity
        The time that the number 1 stands for in the graph.
    spike_area : Quantity, optional
        The time integral of a spike. The default is ``dt``: a 1 in one step, as in snnTorch.
        Pass ``time_unit`` for a Dirac impulse.
    outputs : sequence of NeuronGroup, optional
        The groups that get an Output. By default, those that project to no other group.
    namespace : dict, optional
        External names for a plain Network, as in ``Network.run``. By default they are the caller's.

    Returns
    -------
    nir.NIRGraph

    Raises
    ------
    UnsupportedModelError
        For anything that NIR cannot hold.

    Warns
    -----
    UserWarning
        If the network is stepped otherwise than NIR's usual simulators will step the graph.
    """
    network, namespace = network_and_namespace(source, namespace)
    graph = _Graph(conventions(dt, time_unit, spike_area))
    inputs, groups, synapses = _sort_objects(network)
    neurons = {
        group.name: recognise(group, namespace, stepping.takes_input_first(network, group, synapses))
        for group in groups
    }
    for group in inputs:
        graph.nodes[group.name] = graph.nir.Input(np.array([len(group)]))
    for group in groups:
        graph.add_neurons(group, neurons[group.name])
    for each in synapses:
        _add_synapses(graph, each, neurons, namespace)
    _check_reached(graph, inputs, groups)
    for group in _last_groups(groups, synapses) if outputs is None else outputs:
        if not any(group is member for member in groups):
            raise ValueError(f"An output must be a whole NeuronGroup of the network, but got {group!r}.")
        graph.chain(group.name, {f"{group.name}_output": graph.nir.Output(np.array([len(group)]))})
    finished = graph.finish()
    noted = stepping.describe(network, FlatGraph(finished).layers(), neurons, synapses)
    finished.metadata["brian2_gradsyn"] |= noted
    found = stepping.differences(noted, graph.units.dt, same_step=True, methods={})
    if inclusive := [name for name, model in neurons.items() if model.inclusive]:
        found.append(f"{inclusive} spike at the threshold, and not only above it")
    if found:
        warnings.warn(
            "snnTorch, and from_nir by default, step a graph by Euler's method and layer after layer. They "
            f"can give other spikes than this network, since {'; '.join(found)}.",
            stacklevel=2,
        )
    return finished


class _Graph:
    """Nodes and edges in the making. Neurons are scaled so that a weight is the jump that a spike causes."""

    def __init__(self, units: Conventions) -> None:
        self.nir, self.units = import_nir(), units
        self.nodes: dict[str, Any] = {}
        self.edges: list[tuple[str, str]] = []
        self.biases: dict[str, np.ndarray] = {}

    def add_neurons(self, group: NeuronGroup, model: LinearNeurons) -> None:
        nir, unit, area = self.nir, self.units.time_unit, self.units.spike_area
        spiking = model.threshold is not None
        spikes = {"v_threshold": model.threshold, "v_reset": model.reset} if spiking else {}
        if model.current is None and not model.leak.any():
            node = (nir.IF if spiking else nir.I)(r=np.full(len(group), unit / area), **spikes)
            self.biases[group.name] = model.drive * area
        elif model.current is None:
            tau = _time_constant(group, model.voltage, model.leak)
            node = (nir.LIF if spiking else nir.LI)(
                tau=tau / unit, r=tau / area, v_leak=model.drive * tau, **spikes
            )
        else:
            tau = _time_constant(group, model.voltage, model.leak)
            tau_syn = _time_constant(group, model.current, model.decay)
            node = (nir.CubaLIF if spiking else nir.CubaLI)(
                tau_syn=tau_syn / unit,
                tau_mem=tau / unit,
                r=model.gain * tau,
                v_leak=model.drive * tau,
                w_in=tau_syn / area,
                **spikes,
            )
            self.biases[group.name] = model.current_drive * area
        self.nodes[group.name] = node

    def add_weights(self, name: str, source: str, target: str, weight: np.ndarray, delay: float) -> None:
        nodes = {}
        if delay:
            nodes[f"{name}_delay"] = self.nir.Delay(np.full(weight.shape[1], delay / self.units.time_unit))
        # NIR has no constant input: it rides on the first weights that reach the group.
        bias = self.biases.pop(target, np.zeros(1))
        nodes[name] = self.nir.Affine(weight, bias) if bias.any() else self.nir.Linear(weight)
        self.edges.append((self.chain(source, nodes), target))

    def chain(self, last: str, nodes: dict[str, Any]) -> str:
        """Hang new nodes in a row after a node, and return the name of the last."""
        for name, node in nodes.items():
            while name in self.nodes:
                name += "_"
            self.nodes[name] = node
            self.edges.append((last, name))
            last = name
        return last

    def finish(self) -> Any:
        if not any(isinstance(node, self.nir.Output) for node in self.nodes.values()):
            raise ValueError(
                "Every group projects to another, so the output is unknown. Name it in 'outputs'."
            )
        return self.nir.NIRGraph(self.nodes, self.edges, metadata={"brian2_gradsyn": asdict(self.units)})


def _time_constant(group: NeuronGroup, name: str, rate: np.ndarray) -> np.ndarray:
    if not (rate > 0).all():
        refuse(group, f"'d{name}/dt = {group.equations[name].expr}', which needs a positive time constant")
    return 1 / rate


def _sort_objects(network: Network) -> tuple[list[Any], list[NeuronGroup], list[Synapses]]:
    objects = sorted(network.sorted_objects, key=lambda obj: obj.name)
    inputs = [obj for obj in objects if any(behaves_as(obj, kind) for kind in _INPUTS)]
    groups = [obj for obj in objects if behaves_as(obj, NeuronGroup) and not isinstance(obj, SpatialNeuron)]
    synapses = [obj for obj in objects if behaves_as(obj, Synapses)]
    known = {part.id for obj in (*inputs, *groups, *synapses) for part in (obj, *_parts(obj))}
    for obj in objects:
        if isinstance(obj, (*MONITORS, Subgroup)):
            continue
        if obj.id not in known:
            code = getattr(obj, "abstract_code", "").strip()
            refuse(obj, f"this kind of object ({code!r})" if code else "this kind of object")
        if not obj.active:
            refuse(obj, "an inactive object")
    return inputs, groups, synapses


def _parts(obj: Any) -> list[Any]:
    """Return the runners whose work the graph does."""
    if isinstance(obj, Synapses):
        return pathways(obj)
    if isinstance(obj, NeuronGroup):
        return [obj.state_updater, *obj.thresholder.values(), *obj.resetter.values()]
    return list(getattr(obj, "thresholder", {}).values())


def _add_synapses(
    graph: _Graph, synapses: Synapses, neurons: dict[str, LinearNeurons], namespace: Mapping[str, Any]
) -> None:
    source, target = whole(synapses.source), whole(synapses.target)
    if source.name not in graph.nodes or target.name not in neurons:
        refuse(synapses, "synapses that do not lead from a group of the network to one of its NeuronGroups")
    if synapses.event_driven is not None:
        refuse(synapses, f"the synaptic state {sorted(synapses.event_driven.diff_eq_names)}")
    pre, post = connections(synapses)
    for pathway in pathways(synapses):
        jumps = _jumps(synapses, pathway, neurons[target.name], Reader(synapses, namespace))
        for delay, chosen in _by_delay(pathway, len(pre)):
            weight = np.zeros((len(target), len(source)))
            np.add.at(weight, (post[chosen], pre[chosen]), jumps[chosen])
            graph.add_weights(synapses.name, source.name, target.name, weight, delay)


def _jumps(synapses: Synapses, pathway: Any, model: LinearNeurons, reader: Reader) -> np.ndarray:
    """Return what a spike adds to the target's input variable at each synapse."""
    where = f"the pathway {pathway.code!r}"
    if pathway.prepost != "pre":
        refuse(synapses, f"{where}, which runs on postsynaptic spikes")
    entry = model.current or model.voltage
    total = sympy.Integer(0)
    for name, operator, code in statements(pathway.code):
        if name not in (entry, f"{entry}_post") or operator not in ("+=", "-=", "="):
            refuse(synapses, f"{where}: a spike can only add a constant to {entry!r} of the target")
        value = reader.parse(code)
        change = value - sympy.Symbol(name, real=True) if operator == "=" else value
        total += -change if operator == "-=" else change
    return reader.constant(total, where)


def _by_delay(pathway: Any, size: int) -> Iterator[tuple[float, np.ndarray]]:
    """Yield each delay, rounded as Brian2 does, with its synapses. A NIR delay belongs to a channel."""
    dt = float(pathway.source.clock.dt_)
    steps = np.broadcast_to(np.floor(pathway.variables["delay"].get_value() / dt + 0.5), size)
    for count in np.unique(steps):
        yield count * dt, steps == count


def _last_groups(groups: list[NeuronGroup], synapses: list[Synapses]) -> list[NeuronGroup]:
    ends = [(whole(each.source).name, whole(each.target).name) for each in synapses]
    senders = {source for source, target in ends if source != target}
    return [group for group in groups if group.name not in senders]


def _check_reached(graph: _Graph, inputs: list[Any], groups: list[NeuronGroup]) -> None:
    reached = {group.name for group in inputs}
    while new := {post for pre, post in graph.edges if pre in reached} - reached:
        reached |= new
    for group in groups:
        if group.name not in reached:
            raise UnsupportedModelError(
                f"{label(group)}: every node of a NIR graph descends from an Input. "
                "Connect a SpikeGeneratorGroup or a PoissonGroup to it."
            )
