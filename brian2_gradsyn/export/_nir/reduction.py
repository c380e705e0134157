"""Reducing a NIR graph to populations, and the weights, delays and biases between them."""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from ...errors import UnsupportedModelError

SPIKING = ("LIF", "IF", "CubaLIF")
NEURONS = (*SPIKING, "LI", "I", "CubaLI")
_CONNECTIONS = ("Linear", "Affine", "Scale", "Delay", "Flatten")


def kind(node: Any) -> str:
    """Return the name of a node's class. That spares this module the optional import."""
    return type(node).__name__


def size(node: Any) -> int:
    """Return the number of a node's outputs."""
    return int(np.prod(node.output_type["output"]))


@dataclass
class Signal:
    """A sum of weighted, delayed spike trains and a constant."""

    weights: dict[tuple[str, float], np.ndarray]  # (population, delay) to [channel, sender]
    bias: np.ndarray


class FlatGraph:
    """A graph with its subgraphs opened. Their nodes are named ``outer.inner``."""

    def __init__(self, graph: Any) -> None:
        self.nodes: dict[str, Any] = {}
        self.edges: list[tuple[str, str]] = []
        self._open(graph, "")
        self.inputs = [name for name, node in graph.nodes.items() if kind(node) == "Input"]
        self.outputs = [name for name, node in graph.nodes.items() if kind(node) == "Output"]
        for name, node in self.nodes.items():
            if kind(node) not in (*NEURONS, *_CONNECTIONS, "Input", "Output"):
                self.refuse(name, f"it is none of {', '.join((*NEURONS, *_CONNECTIONS))}")

    def _open(self, graph: Any, prefix: str) -> None:
        for name, node in graph.nodes.items():
            if kind(node) == "NIRGraph":
                self._open(node, f"{prefix}{name}.")
            else:
                self.nodes[prefix + name] = node
        for pre, post in graph.edges:
            self.edges.append((prefix + _port(graph, pre, "Output"), prefix + _port(graph, post, "Input")))

    def refuse(self, name: str, why: str) -> NoReturn:
        raise UnsupportedModelError(
            f"The NIR node {name!r} ({kind(self.nodes[name])}) cannot be imported: {why}."
        )

    def senders(self, name: str) -> list[str]:
        return [pre for pre, post in self.edges if post == name]

    def layers(self) -> list[str]:
        """Return the neuron nodes, each after those that feed it, except along edges that close a loop."""
        finished: list[str] = []
        seen = set()

        def visit(name: str) -> None:
            if name not in seen:
                seen.add(name)
                for post in sorted(post for pre, post in self.edges if pre == name):
                    visit(post)
                finished.append(name)

        for name in (*self.inputs, *self.nodes):
            visit(name)
        return [name for name in reversed(finished) if kind(self.nodes[name]) in NEURONS]

    def population_behind(self, output: str) -> str:
        """Return the population that an Output shows."""
        name = output
        while kind(self.nodes[name]) in ("Input", "Output", "Flatten") and len(self.senders(name)) == 1:
            (name,) = self.senders(name)
        if kind(self.nodes[name]) not in NEURONS and name not in self.inputs:
            self.refuse(
                output, f"it shows {name!r}, but Brian2 records neurons. End the graph with an LI node"
            )
        return name

    def arriving(self, name: str, path: tuple[str, ...] = ()) -> Signal:
        """Return the sum of all that reaches a node."""
        channels = int(np.prod(self.nodes[name].input_type["input"]))
        total = Signal({}, np.zeros(channels))
        for sender in self.senders(name):
            signal = self._leaving(sender, path)
            if len(signal.bias) != channels:
                raise ValueError(
                    f"The NIR node {name!r} takes {channels} values, but {sender!r} sends {len(signal.bias)}."
                )
            total.bias += signal.bias
            for key, weight in signal.weights.items():
                total.weights[key] = total.weights.get(key, 0) + weight
        return total

    def _leaving(self, name: str, path: tuple[str, ...]) -> Signal:
        node = self.nodes[name]
        if name in self.inputs or kind(node) in SPIKING:
            return Signal({(name, 0.0): np.eye(size(node))}, np.zeros(size(node)))
        if kind(node) in NEURONS:
            self.refuse(name, "it sends a voltage to other neurons, and only spikes are imported")
        if name in path:
            self.refuse(name, "it lies on a loop without a neuron")
        signal = self.arriving(name, (*path, name))
        if kind(node) == "Delay":
            return self._delayed(name, signal)
        if kind(node) == "Scale":
            scale = self.numbers(name, "scale").ravel()
            return Signal({key: scale[:, None] * w for key, w in signal.weights.items()}, scale * signal.bias)
        if kind(node) in ("Linear", "Affine"):
            return self._weighted(name, signal)
        return signal

    def _weighted(self, name: str, signal: Signal) -> Signal:
        matrix = self.numbers(name, "weight")
        if matrix.ndim != 2:
            self.refuse(name, f"its weights have shape {matrix.shape}, not two axes")
        bias = self.numbers(name, "bias").ravel() if kind(self.nodes[name]) == "Affine" else 0
        return Signal(
            {key: matrix @ weight for key, weight in signal.weights.items()}, matrix @ signal.bias + bias
        )

    def _delayed(self, name: str, signal: Signal) -> Signal:
        delays = self.numbers(name, "delay").ravel()
        if (delays < 0).any():
            raise ValueError(f"The NIR node {name!r} has a negative delay.")
        weights: dict[tuple[str, float], Any] = {}
        for (source, earlier), weight in signal.weights.items():
            for delay in np.unique(delays):
                key = (source, earlier + float(delay))
                weights[key] = weights.get(key, 0) + weight * (delays == delay)[:, None]
        return Signal(weights, signal.bias)

    def numbers(self, name: str, field: str) -> np.ndarray:
        values = np.asarray(getattr(self.nodes[name], field), dtype=float)
        if not np.isfinite(values).all():
            raise ValueError(f"The NIR node {name!r} has values of {field!r} that are not finite.")
        return values


def _port(graph: Any, name: str, wanted: str) -> str:
    """Return the node that an edge really ends on: for a subgraph, its Input or its Output."""
    node = graph.nodes.get(name)
    if kind(node) != "NIRGraph":
        return name
    ports = [inner for inner, part in node.nodes.items() if kind(part) == wanted]
    if len(ports) != 1:
        raise UnsupportedModelError(
            f"The NIR subgraph {name!r} has {len(ports)} {wanted} nodes, and an edge names none."
        )
    return f"{name}.{ports[0]}"
