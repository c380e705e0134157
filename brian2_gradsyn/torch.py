"""A Brian2 network as a PyTorch module."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from brian2 import Quantity

try:
    import torch
except ImportError as error:
    raise ImportError("This module needs PyTorch: pip install 'brian2_gradsyn[torch]'.") from error

from ._frameworks.adapter import Adapter, Call
from ._parameters.parameter import find_parameter
from .directions import Direction
from .model import DifferentiableNetwork

__all__ = ["NetworkModule"]


class NetworkModule(torch.nn.Module):
    """A layer whose outputs are differentiable in its inputs and in the model's trainable values.

    The module has its own copy of those values. The Brian2 objects change only in `write`. The network runs
    on the CPU, whichever device the tensors are on.

    Parameters
    ----------
    model : DifferentiableNetwork
    duration : Quantity
    inputs : list, optional
        What each tensor of a call stands for, with the trial on its first axis. A TimedArray takes
        [trial, time, channel] and a variable [trial, element]. Two kinds have no gradient: a
        SpikeGeneratorGroup takes 0 or 1 as [trial, neuron, time], and a loss takes its labels or targets.
    outputs : monitor, list of monitors, or loss
        A StateMonitor gives its variable, or the one named as in ``(monitor, "v")``. A SpikeMonitor gives the
        gated charge of each step, which sums to 1 for each spike. Both are [trial, neuron, time]. A loss
        gives its mean over trials, in SI base units.
    units : dict, optional
        The quantity that the number 1 stands for, by an entry of ``trainable``, ``inputs`` or ``outputs``.
        Parameters and inputs that have dimensions need one. Outputs are in SI base units by default.
    dtype : torch.dtype, optional
        Of the parameters and outputs. By default, PyTorch's. The model computes in its own precision.
    direction : "exact", "surrogate" or Direction
        What the backward pass finds. With the surrogate, spikes are hard in the outputs too.

    Attributes
    ----------
    values : torch.nn.ParameterList
        In the order of ``trainable``.
    """

    def __init__(
        self,
        model: DifferentiableNetwork,
        duration: Quantity,
        *,
        inputs: Sequence[Any] = (),
        outputs: Any,
        units: Mapping[Any, Any] | None = None,
        dtype: torch.dtype | None = None,
        direction: str | Direction = "exact",
    ) -> None:
        super().__init__()
        self._adapter, self.duration = Adapter(model, inputs, outputs, units, direction), duration
        dtype = dtype or torch.get_default_dtype()
        self.values = torch.nn.ParameterList(torch.tensor(x, dtype=dtype) for x in self._adapter.read())
        # It follows `to` and `double`, even in a module without parameters.
        self.register_buffer("_like", torch.zeros((), dtype=dtype), persistent=False)

    def forward(
        self,
        *inputs: torch.Tensor,
        batch: Mapping[Any, Any] | None = None,
        duration: Quantity | None = None,
        seed: int | None = None,
    ) -> Any:
        """Run a batch of trials, and return one tensor, or a tuple if ``outputs`` is a list.

        Parameters
        ----------
        *inputs : Tensor
            One for each entry of ``inputs``.
        batch : dict, optional
            More inputs, which are not differentiated, as for `DifferentiableNetwork.run`.
        duration : Quantity, optional
            In place of the module's. With one for each trial, outputs are 0 after a trial's end.
        seed : int, optional
            Fixes the noise. By default it is drawn from PyTorch's generator.
        """
        self._adapter.check_inputs(len(inputs))
        tensors = [torch.as_tensor(x) for x in inputs]
        self._adapter.refuse_gradients([x.requires_grad and torch.is_grad_enabled() for x in tensors])
        seed = int(torch.randint(2**62, ())) if seed is None else seed
        call = Call(self.duration if duration is None else duration, batch, seed)
        outputs = _Simulation.apply(self._adapter, call, self._like, *self.values, *tensors)
        return outputs[0] if self._adapter.single else outputs

    def parameter(self, key: Any) -> torch.nn.Parameter:
        """Return the tensor for an entry of ``trainable``."""
        parameters = self._adapter.parameters
        return self.values[parameters.index(find_parameter(parameters, key))]

    def write(self) -> None:
        """Put the module's values into the Brian2 objects."""
        self._adapter.write(_arrays(list(self.values)))

    def read(self) -> None:
        """Take the values from the Brian2 objects again."""
        with torch.no_grad():
            for tensor, values in zip(self.values, self._adapter.read(), strict=True):
                tensor.copy_(torch.as_tensor(values))

    def extra_repr(self) -> str:
        return f"{self._adapter.model!r}, duration={self.duration}"


class _Simulation(torch.autograd.Function):
    """Its tensors are the parameters, and then the inputs."""

    @staticmethod
    def forward(ctx: Any, adapter: Adapter, call: Call, like: torch.Tensor, *tensors: torch.Tensor) -> Any:
        arrays, count = _arrays(tensors), len(adapter.parameters)
        outputs, ctx.checksum = adapter.forward(arrays[:count], arrays[count:], call)
        ctx.adapter, ctx.call = adapter, call
        ctx.save_for_backward(*tensors)
        return tuple(_tensor(x, like) for x in outputs)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *cotangents: torch.Tensor) -> Any:
        tensors = ctx.saved_tensors
        arrays, count = _arrays(tensors), len(ctx.adapter.parameters)
        by_values, by_inputs = ctx.adapter.backward(
            arrays[:count], arrays[count:], ctx.call, _arrays(cotangents), ctx.checksum
        )
        found = zip([*by_values, *by_inputs], tensors, ctx.needs_input_grad[3:], strict=True)
        return None, None, None, *(_tensor(x, like) if needed else None for x, like, needed in found)


def _arrays(tensors: Sequence[torch.Tensor]) -> list[np.ndarray]:
    # NumPy has no bfloat16.
    return [(x.float() if x.dtype == torch.bfloat16 else x).numpy(force=True) for x in tensors]


def _tensor(values: np.ndarray, like: torch.Tensor) -> torch.Tensor:
    return torch.tensor(values, dtype=like.dtype, device=like.device)
