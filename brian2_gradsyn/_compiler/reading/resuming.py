"""A trial that starts from the state of another call has that call's spikes in its queues."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import replace
from typing import Any

from .description import Description, Pathway
from .wiring import Layout, Wiring


class _Resumed:
    """A view of a wiring, which other kernels share."""

    def __init__(self, wiring: Wiring) -> None:
        self._wiring = wiring

    def __getattr__(self, name: str) -> Any:
        return getattr(self._wiring, name)

    @property
    def layout(self) -> Layout:
        return self._wiring.layout._replace(in_flight=True)


def expect_spikes(description: Description, pathways: Container[Any]) -> None:
    """``pathways`` holds ids."""
    for op in description.of_kind(Pathway):
        if op.ends.wiring.pathway.id in pathways:
            view: Any = _Resumed(op.ends.wiring)
            op.ends = replace(op.ends, wiring=view)
