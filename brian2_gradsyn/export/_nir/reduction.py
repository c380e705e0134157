"""Reducing a NIR graph to populations, and the weights, delays and biases between them."""

import graphlib
import math

import numpy as np
from scipy import sparse

from .flat_graph import CONVOLUTIONS, NEURONS, POOLS, SPIKING, FlatGraph, kind
from .signals import Signal, diagonal, spikes_of, total
from .windows import Shape, Window


def shapes(flat: FlatGraph) -> dict[str, Shape]:
    """Return the shape that each node takes. Along an edge, only the sizes must agree."""
    takes: dict[str, Shape] = {}
    gives: dict[str, Shape] = {}
    for name in flat.ordered():
        sent = [gives[sender] for sender in flat.senders[name] if sender in gives]
        takes[name], gives[name] = _shapes(flat, name, max(sent, key=len, default=None))
    for name in flat.nodes:
        for sender in flat.senders[name]:
            if (wanted := math.prod(takes[name])) != (found := math.prod(gives[sender])):
                raise ValueError(
                    f"The NIR node {name!r} takes {wanted} values, but {sender!r} sends {found}."
                )
    return takes


def _shapes(flat: FlatGraph, name: str, arriving: Shape | None) -> tuple[Shape, Shape]:
    node = flat.nodes[name]
    if kind(node) in (*CONVOLUTIONS, *POOLS):
        window = Window(flat, name, arriving)
        return window.takes, window.gives
    if kind(node) in ("Linear", "Affine"):
        if len(shape := np.shape(node.weight)) != 2:
            flat.refuse(name, f"its weights have shape {shape}, not two axes")
        return shape[1:], shape[:1]
    declared = node.input_type["input"] if isinstance(node.input_type, dict) else node.input_type
    shape = () if declared is None else tuple(int(length) for length in np.ravel(declared))
    # Exporters give a layer's parameters as one number, or flattened.
    if arriving and (not shape or (len(shape) < len(arriving) and math.prod(shape) == math.prod(arriving))):
        shape = arriving
    return shape, (math.prod(shape),) if kind(node) == "Flatten" else shape


def arriving_signals(flat: FlatGraph, takes: dict[str, Shape]) -> dict[str, Signal]:
    """Return the sum of all that reaches each neuron node, in the order of the layers."""
    leaving: dict[str, Signal] = {}

    def arriving(name: str) -> Signal:
        return total([leaving[sender] for sender in flat.senders[name]], math.prod(takes[name]))

    for name in _feeding_neurons(flat):
        if name in flat.inputs or kind(flat.nodes[name]) in SPIKING:
            leaving[name] = spikes_of(name, math.prod(takes[name]))
        elif kind(flat.nodes[name]) in NEURONS:
            flat.refuse(name, "it sends a voltage to other neurons, and only spikes are imported")
        else:
            leaving[name] = _passed(flat, name, arriving(name), takes[name])
    return {name: arriving(name) for name in flat.layers()}


def _feeding_neurons(flat: FlatGraph) -> list[str]:
    """Return the nodes that send to neurons. Each connection comes after the nodes that send to it."""
    needs: dict[str, list[str]] = {}
    waiting = [sender for name in flat.layers() for sender in flat.senders[name]]
    while waiting:
        if (name := waiting.pop()) not in needs:
            needs[name] = [] if kind(flat.nodes[name]) in NEURONS else flat.senders[name]
            waiting += needs[name]
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        flat.refuse(error.args[1][0], "it lies on a loop without a neuron")


def _passed(flat: FlatGraph, name: str, signal: Signal, shape: Shape) -> Signal:
    what, channels = kind(flat.nodes[name]), math.prod(shape)
    if what == "Delay":
        if ((delays := flat.each(name, "delay", channels)) < 0).any():
            raise ValueError(f"The NIR node {name!r} has a negative delay.")
        return signal.delayed(delays)
    if what == "Scale":
        return signal.through(diagonal(flat.each(name, "scale", channels)))
    if what in ("Linear", "Affine"):
        matrix = sparse.csr_array(flat.numbers(name, "weight"))
        return signal.through(matrix, flat.each(name, "bias", matrix.shape[0]) if what == "Affine" else 0.0)
    if what in (*CONVOLUTIONS, *POOLS):
        window = Window(flat, name, shape)
        return signal.through(window.matrix(), window.bias())
    return signal
