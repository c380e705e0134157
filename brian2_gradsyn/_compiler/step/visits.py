"""Loops from neurons to their synapses, for each layout of the connections."""

from __future__ import annotations

from dataclasses import replace

from ..ir.expr import IDX, TRUE, Array, Node, Source, index, node, scalar
from ..ir.program import Block, Loop
from ..reading.description import Ends


class Rows:
    """The tables of a `Wiring`, as arrays."""

    def __init__(self, ends: Ends, tag: str) -> None:
        self.ends, self.tag, self.layout = ends, tag, ends.wiring.layout
        self._arrays: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        source = Source("wiring", (self.ends.wiring, name))
        return self._arrays.setdefault(name, Array(f"{self.tag}_{name}", "int", None, source))

    def size(self, name: str) -> Node:
        source = Source("wiring_size", (self.ends.wiring, name))
        return self._arrays.setdefault(f"{name}_N", scalar(f"{self.tag}_{name}_N", "int", source))[0]

    def lags(self) -> tuple[tuple[Loop, ...], Node]:
        """The loop over lags, if there is one, and the lag that it is at."""
        if self.layout.lags == "none":
            return (), node(0)
        return (Loop(index("_slot"), node(0), self.size("lags")),), self["lags"][index("_slot")]

    def spread(self, block: Block, neuron: Node) -> Block:
        """Run a block, which is written for one synapse, on all synapses of the neuron that it visits."""
        row = neuron * self.size("lags") + index("_slot") if self.layout.lags == "varied" else neuron
        start, stop = self["rows"][row], self["rows"][row + 1]
        outer, condition, changes = block.outer, TRUE, {self.ends.own: neuron}
        if self.layout.block is not None:
            first, rows, first_other, width = self.layout.block
            if rows < self.ends.wiring.neurons:
                condition = (neuron >= first) & (neuron < first + rows)
            count = node(width)
            changes |= {IDX: (neuron - first) * width + IDX, self.ends.other: first_other + IDX}
        elif self.layout.rows == "runs":
            run = index("_run")
            outer, count = (*outer, Loop(run, start, stop)), self["length"][run]
            changes |= {IDX: self["first"][run] + IDX, self.ends.other: self["other"][run] + IDX}
        else:
            count, condition = stop - start, stop > start
            changes[IDX] = start + IDX if self.layout.rows == "sorted" else self["order"][start + IDX]
        return replace(
            block.substituted(changes), count=count, outer=outer, condition=block.condition & condition
        )
