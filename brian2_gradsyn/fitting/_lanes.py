"""A variant of the user's model that runs many sets of values side by side, one in each lane of a vector.

One neuron waits at every step for the step before, and leaves most of the processor idle. So a few dozen
sets of values, or of directions to differentiate along, cost little more than one.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._compiler.autodiff.tangent import tangent
from .._compiler.codegen.project import generate
from .._compiler.ir.expr import IDX, Array, Kind, Node, Source, node, scalar, substitute
from .._compiler.passes.bundle import bundle
from .._compiler.passes.fuse import fuse
from .._compiler.passes.hoist import hoist
from .._compiler.passes.prune import prune
from .._compiler.reading.description import Changes, Operation, Regular
from .._compiler.reading.network import read_network
from .._compiler.step.build import build_step
from .._compiler.step.recordings import Output
from .._runtime.built import Built
from .._runtime.kernel import Argument, Call
from .._runtime.trials import Trials
from ._target import Target, recording_of
from ._vectors import for_many_lanes


class Draft:
    """The network's description, read anew, so that a fit can add to it and leave the user's objects alone.

    What is added is written for the element `IDX` of the whole group.
    """

    def __init__(self, target: Target) -> None:
        engine, self.target, self.plain = target.engine, target, target.prepare("brian2")
        self.values = replace(self.plain.values, given={}, capacities={})
        trainable = {p.subject: p.name for p in engine.parameters}
        self.description = read_network(engine.network, self.values.names, trainable, [target.probe])
        self.recording = recording_of(self.description)
        self.group, self.clock = self.recording.group, self.recording.clock
        self.size = len(self.group.brian)
        self.elements = slice(self.recording.start, self.recording.start + len(target.group))
        #: The fitted expression.
        self.value = substitute(self.recording.values["value"], {IDX: IDX - self.recording.start})
        self.outputs: list[Output] = []

    def give(self, array: Array, values: Any) -> Node:
        """Fix an array's values, which all lanes then share."""
        array.source = Source("fitting", (array,))
        self.values.given["fitting", array] = np.atleast_1d(values)
        return array[0]

    def number(self, name: str, value: float, kind: Kind = "float") -> Node:
        """A number that stays out of the generated code, so that other recordings need no new build."""
        return self.give(scalar(name, kind), value)

    def table(self, name: str, values: np.ndarray, others: float, kind: Kind = "float") -> Node:
        """This step's entry of [sweep, step]. Elements that are not fitted have the value ``others``."""
        array = Array(name, kind, None)
        self.fill(array, values, others)
        return array[self.clock.elapsed * self.size + IDX]

    def fill(self, array: Array, values: np.ndarray, others: float) -> None:
        trials, steps = self.target.trials, values.shape[1]
        table = np.full((trials, steps, self.size), others, np.int32 if array.kind == "int" else float)
        table[:, :, self.elements] = values.reshape(trials, -1, steps).transpose(0, 2, 1)
        self.give(array, table.reshape(trials, -1))

    def output(self, name: str, rows: int, wide: bool = False) -> Array:
        """[row, element], which starts as zeros."""
        array = Array(name, "float", None, wide=wide, output=True)
        self.outputs.append(
            Output(array, self.number(f"{name}_size", rows * self.size, "int").data, None, None)
        )
        return array

    def code(self, changes: Changes) -> Regular:
        return Regular("fit", self.group, self.clock, changes, node(self.size), None)

    def insert(self, before: Operation, new: Sequence[Operation]) -> None:
        at = self.description.operations.index(before)
        self.description.operations[at:at] = new


class _Variant(Built):
    def __init__(self, draft: Draft, width: int, single: bool, tangents: bool) -> None:
        self.description = draft.description
        self.description.operations.remove(draft.recording)
        self.step = build_step(self.description, None, None, truncated=False)
        self.step.outputs.append({each.array.name: each for each in draft.outputs})
        trainable = list(self.description.trainable)
        program = hoist(fuse(prune(self.step.program)), regroup=True)
        for array in program.arrays():
            # All lanes have the same stimulus and the same noise.
            if array.source is not None and array.source.kind in ("table", "key"):
                draft.give(array, draft.values(array))
        if tangents:
            program = tangent(program, trainable)
        directions = [program.derivatives[array] for array in trainable if array in program.derivatives]
        self.program = for_many_lanes(bundle(program, trainable + directions, width))
        self.generated = generate(self.program, single, exact=False)


class Lanes(Trials):
    """A draft, compiled. Its trials are those of the recording."""

    def __init__(self, draft: Draft, width: int, dtype: Any, tangents: bool = False) -> None:
        built = _Variant(draft, width, dtype == np.float32, tangents)
        super().__init__(built, draft.values, dtype, draft.plain.threads, draft.plain.memory)
        self.draft, self.width = draft, width
        self._own: dict[Array | None, np.ndarray] = {}

    def run(
        self, values: Mapping[Any, np.ndarray], directions: Mapping[Any, np.ndarray]
    ) -> dict[Array, np.ndarray]:
        """Both are [lane, element] by variable or name. Each output is [trial, entry, lane]."""
        arrays, derivatives = self.built.description.arrays, self.built.program.derivatives
        self._own = {arrays[key]: x for key, x in values.items() if key in arrays}
        self._own |= {derivatives.get(arrays[key]): x for key, x in directions.items() if key in arrays}
        results = self._run(backward=False, checked=False)
        return {array: x.reshape(self.count, -1, array.trials) for array, x in results.items()}

    def by_sweep(self, output: np.ndarray) -> np.ndarray:
        """An output of the draft's as [sweep, row, lane]."""
        rows = output.reshape(self.count, -1, self.draft.size, self.width)[:, :, self.draft.elements]
        return rows.transpose(0, 2, 1, 3).reshape(-1, rows.shape[1], self.width)

    def _execute(self, call: Call) -> dict[int, np.ndarray]:
        slots = self.built.generated.slots
        arguments = [self._in_lanes(slot.array, x) for slot, x in zip(slots, call.arguments, strict=True)]
        return self._send(replace(call, arguments=arguments))

    def _in_lanes(self, array: Array, argument: Argument) -> Argument:
        data, size = argument.data, argument.size
        if array is self.built.program.trials.data:
            data = np.array([self.width])
        elif array in self._own:
            data, size = self._own[array].T.ravel(), self._own[array].shape[1]
        elif data is not None and array.trials > 1:
            data = np.repeat(data, array.trials, axis=-1)
        return argument._replace(data=data, size=size * array.trials)
