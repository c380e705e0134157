"""What the network's monitors would have recorded, for a batch of trials."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import brian2 as b2
import numpy as np

from .._compiler.reading.description import label
from .._compiler.reading.probes import Probe, Spikes, Trace
from .._parameters.parameter import with_units
from .trials import Measurement


class Record:
    """One monitor's values, under the monitor's own names. As in Brian2, ``v_`` is ``v`` without units."""

    def __init__(self, monitor: Any, values: Mapping[str, tuple[np.ndarray, Any]]) -> None:
        self._label, self._values = label(monitor), dict(values)

    def __getattr__(self, name: str) -> Any:
        values = self.__dict__.get("_values", {})
        if name in values:
            return with_units(*values[name])
        if name.endswith("_") and name[:-1] in values:
            return values[name[:-1]][0]
        raise AttributeError(
            f"The record of {self.__dict__.get('_label')} has {sorted(values)}, but no '{name}'."
        )

    def __dir__(self) -> list[str]:
        return sorted(self._values)

    def __repr__(self) -> str:
        return f"<Record of {self._label}: {', '.join(self._values)}>"


class Result(Mapping[Any, Record]):
    """The record of each monitor in the network, by the monitor or its name."""

    def __init__(self, records: Sequence[tuple[Any, Record]]) -> None:
        self._records = list(records)

    def __getitem__(self, key: Any) -> Record:
        for monitor, record in self._records:
            if key is monitor or (isinstance(key, str) and key == monitor.name):
                return record
        raise KeyError(f"{getattr(key, 'name', key)!r} is not an active monitor of the network.")

    def __iter__(self) -> Iterator[Any]:
        return (monitor for monitor, _ in self._records)

    def __len__(self) -> int:
        return len(self._records)

    def __repr__(self) -> str:
        return f"<Result of {[monitor.name for monitor in self]}>"


def monitor_probes(network: b2.Network) -> list[Probe]:
    probes: list[Probe] = []
    for obj in network.sorted_objects:
        if obj.active and isinstance(obj, b2.StateMonitor):
            probes += [Trace(obj.source, name, obj, blended=False) for name in sorted(obj.record_variables)]
        elif obj.active and isinstance(obj, b2.EventMonitor | b2.PopulationRateMonitor):
            probes.append(Spikes(obj.source, event=getattr(obj, "event", "spike"), monitor=obj))
    return probes


def make_result(probes: Sequence[Any], measured: Sequence[Mapping[str, Measurement]]) -> Result:
    values: dict[Any, dict[str, tuple[np.ndarray, Any]]] = {}
    for probe, outputs in zip(probes, measured, strict=True):
        found = values.setdefault(probe.monitor, {})
        if isinstance(probe, Trace):
            found |= {
                probe.expression: (_series(outputs["value"]), outputs["value"].dim),
                "t": _times(outputs["value"]),
            }
        elif "rate" in outputs and isinstance(probe.monitor, b2.PopulationRateMonitor):
            found |= {
                "rate": (_series(outputs["rate"])[:, 0], outputs["rate"].dim),
                "t": _times(outputs["rate"]),
            }
        else:
            found |= _events(outputs)
    return Result([(monitor, Record(monitor, found)) for monitor, found in values.items()])


def _series(measurement: Measurement) -> np.ndarray:
    """[trial, element, time], with NaN after the end of a shorter trial."""
    values = measurement.values if measurement.values.flags.writeable else measurement.values.copy()
    if values.dtype.kind == "f":
        values[np.arange(values.shape[1]) >= measurement.steps[:, None]] = np.nan
    return values.transpose(0, 2, 1)


def _times(measurement: Measurement) -> tuple[np.ndarray, Any]:
    first = round(measurement.start / measurement.dt)
    return (first + np.arange(measurement.values.shape[1])) * measurement.dt, b2.second.dim


def _events(outputs: Mapping[str, Measurement]) -> dict[str, tuple[np.ndarray, Any]]:
    one, count = b2.get_dimensions(1), outputs["count"].values.astype(int)
    found = {"count": (count, one), "num_spikes": (np.array(count.sum()), one)}
    if "_listed" in outputs:
        listed = np.arange(outputs["i"].values.shape[1]) < outputs["_listed"].values
        found |= {
            name: (m.values[listed], m.dim) for name, m in outputs.items() if name not in ("count", "_listed")
        }
        found["trial"] = np.nonzero(listed)[0], one
    return found
