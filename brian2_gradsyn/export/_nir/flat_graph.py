"""A NIR graph with its subgraphs opened, in the order in which a spike crosses it."""

from collections import defaultdict
from typing import Any, NoReturn

import numpy as np

from ...errors import UnsupportedModelError

SPIKING = ("LIF", "IF", "CubaLIF")
NEURONS = (*SPIKING, "LI", "I", "CubaLI")
CONVOLUTIONS, POOLS = ("Conv1d", "Conv2d"), ("SumPool2d", "AvgPool2d")
_CONNECTIONS = ("Linear", "Affine", "Scale", "Delay", *CONVOLUTIONS, *POOLS, "Flatten", "Identity")


def kind(node: Any) -> str:
    """Return the name of a node's class. That spares this module the optional import."""
    return type(node).__name__


class FlatGraph:
    """The nodes of a subgraph are named ``outer.inner``."""

    def __init__(self, graph: Any) -> None:
        self.nodes: dict[str, Any] = {}
        self.senders: dict[str, list[str]] = defaultdict(list)
        self.receivers: dict[str, list[str]] = defaultdict(list)
        self._open(graph, "")
        self.inputs = [name for name, node in graph.nodes.items() if kind(node) == "Input"]
        self.outputs = [name for name, node in graph.nodes.items() if kind(node) == "Output"]
        if missing := sorted({*self.senders, *self.receivers} - self.nodes.keys()):
            raise ValueError(f"An edge of the NIR graph ends on {missing[0]!r}, but there is no such node.")
        for name, node in self.nodes.items():
            if kind(node) not in (*NEURONS, *_CONNECTIONS, "Input", "Output"):
                self.refuse(name, f"it is none of {', '.join((*NEURONS, *_CONNECTIONS))}")

    def _open(self, graph: Any, prefix: str) -> None:
        for name, node in graph.nodes.items():
            if kind(node) == "NIRGraph":
                self._open(node, f"{prefix}{name}.")
            elif prefix + name in self.nodes:
                raise ValueError(f"The NIR graph and a subgraph both have a node {prefix + name!r}.")
            else:
                self.nodes[prefix + name] = node
        for pre, post in graph.edges:
            pre, post = prefix + _port(graph, pre, "Output"), prefix + _port(graph, post, "Input")
            self.senders[post].append(pre)
            self.receivers[pre].append(post)

    def refuse(self, name: str, why: str) -> NoReturn:
        raise UnsupportedModelError(
            f"The NIR node {name!r} ({kind(self.nodes[name])}) cannot be imported: {why}."
        )

    def ordered(self) -> list[str]:
        """Return the nodes, each after those that feed it, except along edges that close a loop."""
        finished, seen = [], set()
        path = [("", iter((*self.inputs, *self.nodes)))]
        while path:
            name = next((each for each in path[-1][1] if each not in seen), None)
            if name is None:
                finished.append(path.pop()[0])
            else:
                seen.add(name)
                path.append((name, iter(sorted(self.receivers[name]))))
        return finished[-2::-1]

    def layers(self) -> list[str]:
        return [name for name in self.ordered() if kind(self.nodes[name]) in NEURONS]

    def population_behind(self, output: str) -> str:
        """Return the population that an Output shows."""
        name = output
        for _ in self.nodes:  # A loop of such nodes must end too.
            if kind(self.nodes[name]) in ("Input", "Output", "Flatten", "Identity") and (
                len(self.senders[name]) == 1
            ):
                (name,) = self.senders[name]
        if kind(self.nodes[name]) not in NEURONS and name not in self.inputs:
            self.refuse(
                output, f"it shows {name!r}, but Brian2 records neurons. End the graph with an LI node"
            )
        return name

    def numbers(self, name: str, field: str) -> np.ndarray:
        values = np.asarray(getattr(self.nodes[name], field), dtype=float)
        if not np.isfinite(values).all():
            raise ValueError(f"The NIR node {name!r} has values of {field!r} that are not finite.")
        return values

    def each(self, name: str, field: str, count: int) -> np.ndarray:
        """Return ``count`` numbers, from a field that has as many, or one for all."""
        values = self.numbers(name, field).ravel()
        if len(values) not in (1, count):
            raise ValueError(f"The NIR node {name!r} has {len(values)} values of {field!r}, not {count}.")
        return np.broadcast_to(values, count)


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
