"""A Brian2 network as a JAX function."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from brian2 import Quantity

try:
    import jax
    import jax.numpy as jnp
except ImportError as error:
    raise ImportError("This module needs JAX: pip install 'brian2_gradsyn[jax]'.") from error

from ._frameworks.adapter import Adapter, Call
from ._frameworks.jax_callback import on_host
from .directions import Direction
from .model import DifferentiableNetwork

__all__ = ["NetworkFunction"]


class NetworkFunction:
    """A function of parameters and inputs that works under ``jit``, ``grad`` and ``vmap``.

    It has first derivatives in reverse mode. The Brian2 objects change only in `write`. The network runs on
    the CPU, in the model's own precision.

    Parameters
    ----------
    model : DifferentiableNetwork
    duration : Quantity
    inputs : list, optional
        What each array of a call stands for, with the trial on its first axis. A TimedArray takes
        [trial, time, channel] and a variable [trial, element]. Two kinds have no gradient: a
        SpikeGeneratorGroup takes 0 or 1 as [trial, neuron, time], and a loss takes its labels or targets.
    outputs : monitor, list of monitors, or loss
        A StateMonitor gives its variable, or the one named as in ``(monitor, "v")``. A SpikeMonitor gives the
        gated charge of each step, which sums to 1 for each spike. Both are [trial, neuron, time]. A loss
        gives its mean over trials, in SI base units.
    units : dict, optional
        The quantity that the number 1 stands for, by an entry of ``trainable``, ``inputs`` or ``outputs``.
        Parameters and inputs that have dimensions need one. Outputs are in SI base units by default.
    direction : "exact", "surrogate" or Direction
        What the backward pass finds. With the surrogate, spikes are hard in the outputs too.
    """

    def __init__(
        self,
        model: DifferentiableNetwork,
        duration: Quantity,
        *,
        inputs: Sequence[Any] = (),
        outputs: Any,
        units: Mapping[Any, Any] | None = None,
        direction: str | Direction = "exact",
    ) -> None:
        self._adapter, self._duration = Adapter(model, inputs, outputs, units, direction), duration
        self._names = [parameter.name for parameter in self._adapter.parameters]
        if len(set(self._names)) < len(self._names):
            raise ValueError(f"Some of {self._names} have one name. Give their objects different names.")

    def __call__(
        self,
        parameters: Mapping[str, Any],
        *inputs: Any,
        batch: Mapping[Any, Any] | None = None,
        duration: Quantity | None = None,
        key: Any = None,
    ) -> Any:
        """Run a batch of trials, and return one array, or a tuple if ``outputs`` is a list.

        Parameters
        ----------
        parameters : dict
            Like that from `read`.
        *inputs : array
            One for each entry of ``inputs``.
        batch : dict, optional
            More inputs, as for `DifferentiableNetwork.run`. Under ``jit`` they are constants.
        duration : Quantity, optional
            In place of the function's. With one for each trial, outputs are 0 after a trial's end.
        key : jax.random key, optional
            Draws the noise. Without one, every call has the same noise.
        """
        self._adapter.check_inputs(len(inputs))
        values, arrays = [jnp.asarray(x) for x in self._ordered(parameters)], [jnp.asarray(x) for x in inputs]
        call = Call(self._duration if duration is None else duration, batch, 0)
        bits = jnp.zeros(2, jnp.uint32) if key is None else jax.random.bits(key, (2,), jnp.uint32)
        outputs = _Simulation(self._adapter, call, arrays).function()(values, arrays, bits)
        return outputs[0] if self._adapter.single else tuple(outputs)

    def read(self) -> dict[str, jax.Array]:
        """Return the values of the Brian2 objects, by each parameter's name."""
        return {name: jnp.asarray(x) for name, x in zip(self._names, self._adapter.read(), strict=True)}

    def write(self, parameters: Mapping[str, Any]) -> None:
        """Put values like those from `read` into the Brian2 objects."""
        self._adapter.write([np.asarray(x) for x in self._ordered(parameters)])

    def _ordered(self, parameters: Mapping[str, Any]) -> list[Any]:
        if not isinstance(parameters, Mapping) or set(parameters) != set(self._names):
            given = sorted(parameters) if isinstance(parameters, Mapping) else type(parameters).__name__
            raise ValueError(f"The parameters must be a dictionary of {self._names}, not {given}.")
        for name, parameter in zip(self._names, self._adapter.parameters, strict=True):
            if (shape := np.shape(parameters[name])) != (needed := parameter.get().shape):
                raise ValueError(f"The values for {name} have shape {shape}, not {needed}.")
        return [parameters[name] for name in self._names]


class _Simulation:
    """One call's two passes, as callbacks to the host."""

    def __init__(self, adapter: Adapter, call: Call, arrays: Sequence[jax.Array]) -> None:
        self.adapter, self.call, self.real = adapter, call, jax.dtypes.canonicalize_dtype(float)
        # This also checks the inputs while tracing, where an error keeps its type.
        shapes = adapter.shapes([np.zeros(x.shape, _host_type(x.dtype)) for x in arrays], call)
        self.outputs = [jax.ShapeDtypeStruct(shape, self.real) for shape in shapes]

    def function(self) -> Callable[..., Any]:
        function = jax.custom_vjp(lambda *arguments: self.forward(*arguments)[0])
        function.defvjp(self.forward_rule, self.backward_rule, symbolic_zeros=True)
        return function

    def forward(self, values: Any, arrays: Any, bits: Any) -> Any:
        def run(values: Any, arrays: Any, bits: Any) -> Any:
            outputs, checksum = self.adapter.forward(_host(values), _host(arrays), self._seeded(bits))
            # As two integers, a double passes through JAX's single precision whole.
            return outputs, np.array([checksum]).view(np.uint32)

        results = self.outputs, jax.ShapeDtypeStruct((2,), np.uint32)
        return on_host(run, results, values, arrays, bits)

    def forward_rule(self, values: Any, arrays: Any, bits: Any) -> Any:
        self.adapter.refuse_gradients([x.perturbed for x in arrays])
        arguments = [x.value for x in values], [x.value for x in arrays], bits.value
        outputs, checksum = self.forward(*arguments)
        return outputs, (*arguments, checksum)

    def backward_rule(self, saved: Any, cotangents: Any) -> Any:
        def run(values: Any, arrays: Any, bits: Any, checksum: Any, cotangents: Any) -> Any:
            expected, call = float(checksum.view(np.float64)[0]), self._seeded(bits)
            return self.adapter.backward(_host(values), _host(arrays), call, _host(cotangents), expected)

        is_zero = jax.custom_derivatives.SymbolicZero
        cotangents = [jnp.zeros(x.shape, x.dtype) if isinstance(x, is_zero) else x for x in cotangents]
        results = tuple([jax.ShapeDtypeStruct(x.shape, self.real) for x in part] for part in saved[:2])
        found = on_host(run, results, *saved, cotangents)
        by_values, by_inputs = (
            [
                g.astype(x.dtype) if jnp.issubdtype(x.dtype, jnp.floating) else None
                for g, x in zip(*pair, strict=True)
            ]
            for pair in zip(found, saved, strict=False)
        )
        return by_values, by_inputs, None

    def _seeded(self, bits: Any) -> Call:
        return replace(self.call, seed=int(bits.view(np.uint64)[0]))


def _host_type(dtype: Any) -> Any:
    # NumPy does not count bfloat16 as a number.
    return dtype if np.dtype(dtype).kind in "biuf" else np.float32


def _host(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [x.astype(_host_type(x.dtype), copy=False) for x in arrays]
