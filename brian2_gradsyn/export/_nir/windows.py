"""Convolution and pooling as sparse matrices. NIR takes their definitions from PyTorch."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .flat_graph import CONVOLUTIONS, FlatGraph, kind

Shape = tuple[int, ...]


@dataclass(frozen=True)
class _Axis:
    """How a kernel slides along one axis."""

    inputs: int
    outputs: int
    stride: int
    dilation: int
    #: The padding before the first input.
    lead: int

    def taps(self, offset: int) -> sparse.coo_array:
        """Return [output, input], with a 1 where this element of the kernel lies on an input."""
        read = np.arange(self.outputs) * self.stride + offset * self.dilation - self.lead
        (inside,) = np.nonzero((read >= 0) & (read < self.inputs))
        return sparse.coo_array((np.ones(len(inside)), (inside, read[inside])), (self.outputs, self.inputs))


class Window:
    """A convolution or a pooling node, which is a convolution of each channel with a flat kernel.

    ``arriving`` is the shape that is sent to it. NIR's own shapes are wrong for groups and oblong kernels.
    """

    def __init__(self, flat: FlatGraph, name: str, arriving: Shape | None) -> None:
        self._flat, self._name, node = flat, name, flat.nodes[name]
        self._rank = rank = 1 if kind(node) == "Conv1d" else 2
        if kind(node) in CONVOLUTIONS:
            self._weight, (self._groups, *_) = flat.numbers(name, "weight"), self._integers("groups", 1)
            if self._weight.ndim != rank + 2 or len(self._weight) % self._groups:
                flat.refuse(name, f"it has {self._groups} groups, and weights of shape {self._weight.shape}")
            channels = self._weight.shape[1] * self._groups
            image = self._image(arriving, channels)
            self._bias, dilation = flat.each(name, "bias", len(self._weight)), self._integers("dilation", 1)
        else:
            image, kernel = self._image(arriving, None), self._integers("kernel_size", 1)
            channels = self._groups = math.prod(arriving or ()) // math.prod(image)
            share = 1 / math.prod(kernel) if kind(node) == "AvgPool2d" else 1.0
            self._weight = np.broadcast_to(share, (channels, 1, *kernel))
            self._bias, dilation = np.zeros(channels), (1, 1)
        self._axes = self._slide(image, dilation)
        self.takes: Shape = (channels, *image)
        self.gives: Shape = (len(self._weight), *(axis.outputs for axis in self._axes))

    def matrix(self) -> sparse.csr_array:
        """Return [output, input], for both in C order."""
        parts = []
        for offsets in np.ndindex(self._weight.shape[2:]):
            weight = self._weight[(slice(None), slice(None), *offsets)]
            post, pre = np.nonzero(weight)
            first = post // (len(weight) // self._groups) * weight.shape[1]
            mixing = sparse.coo_array((weight[post, pre], (post, first + pre)), (len(weight), self.takes[0]))
            taps = (axis.taps(offset) for axis, offset in zip(self._axes, offsets, strict=True))
            parts.append(functools.reduce(lambda a, b: sparse.kron(a, b, format="coo"), taps, mixing))
        data, row, col = (np.concatenate([getattr(p, x) for p in parts]) for x in ("data", "row", "col"))
        return sparse.csr_array((data, (row, col)), (math.prod(self.gives), math.prod(self.takes)))

    def bias(self) -> np.ndarray:
        return np.repeat(self._bias, math.prod(self.gives[1:]))

    def _image(self, arriving: Shape | None, channels: int | None) -> Shape:
        """Return the lengths of the axes along which the kernel slides."""
        if arriving is not None and len(arriving) > self._rank:
            return arriving[-self._rank :]
        if getattr(self._flat.nodes[self._name], "input_shape", None) is not None:
            return self._integers("input_shape", 1)
        if arriving is None or len(arriving) < self._rank or channels not in (None, 1):
            self._flat.refuse(self._name, f"the shape of its input, {arriving}, does not give the image's")
        return arriving

    def _slide(self, image: Shape, dilation: Shape) -> list[_Axis]:
        padding, stride = self._flat.nodes[self._name].padding, self._integers("stride", 1)
        spans = [gap * (length - 1) for gap, length in zip(dilation, self._weight.shape[2:], strict=True)]
        if not isinstance(padding, str):
            added = [2 * side for side in self._integers("padding", 0)]
        elif padding == "valid" or (padding == "same" and set(stride) == {1}):
            added = [span if padding == "same" else 0 for span in spans]
        else:
            self._flat.refuse(self._name, f"the padding {padding!r} is not defined for the stride {stride}")
        axes = [
            _Axis(length, (length + more - span - 1) // step + 1, step, gap, more // 2)
            for length, more, span, step, gap in zip(image, added, spans, stride, dilation, strict=True)
        ]
        if any(axis.outputs < 1 for axis in axes):
            self._flat.refuse(self._name, f"its kernel is larger than its input, of shape {image}")
        return axes

    def _integers(self, field: str, least: int) -> Shape:
        values = self._flat.each(self._name, field, self._rank)
        if (values < least).any() or (values % 1).any():
            raise ValueError(f"The NIR node {self._name!r} needs integers from {least} on as its {field!r}.")
        return tuple(int(value) for value in values)
