"""Current-clamp recordings from any file that Neo reads."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from brian2 import Quantity, amp, second, volt

from .._inputs.units import in_si_units, with_brian_units
from .._parameters.settings import whole_number


class Recording(NamedTuple):
    """Sweeps in current clamp.

    Attributes
    ----------
    voltage, current : list of Quantity
        One trace for each sweep.
    dt : Quantity
        The time between samples.
    """

    voltage: list[Quantity]
    current: list[Quantity]
    dt: Quantity


def read_recording(path: str | os.PathLike[str], *, channel: int = 0) -> Recording:
    """Read the voltage and the injected current of each sweep. This needs Neo, and for NWB also pynwb.

    Signals are told apart by their units. If an ABF file has no recorded current, its command is used.

    Parameters
    ----------
    path : str or Path
    channel : int
        Which of a sweep's voltages and currents to take, if it has several.
    """
    try:
        import neo
    except ImportError:
        raise ImportError("Reading a recording needs Neo: pip install 'brian2_gradsyn[neo]'.") from None
    path, channel = Path(path), whole_number(channel, "channel")
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    is_nwb = path.suffix.lower() == ".nwb"
    reader = neo.io.NWBIO(str(path), mode="r") if is_nwb else neo.io.get_io(str(path))
    segments = [segment for block in reader.read() for segment in block.segments]
    voltage, current = (_signals(segments, unit, channel, is_nwb) for unit in (volt, amp))
    if not voltage:
        raise ValueError(f"{path} has no voltage in channel {channel}. Was it recorded in current clamp?")
    if not current and hasattr(reader, "read_protocol"):
        current = _signals(_command(reader, path), amp, channel, False)
    if [len(trace) for trace, _ in voltage] != [len(trace) for trace, _ in current]:
        raise ValueError(
            f"{path} has {len(voltage)} sweeps of voltage and {len(current)} of current, which do not pair "
            "up in number and length. Read it with Neo, and give fit the signals that you want."
        )
    periods = [period for _, period in voltage + current]
    if not np.allclose(periods, periods[0], rtol=1e-6, atol=0):
        raise ValueError(f"{path} has several sampling rates. Read it with Neo, and give fit its signals.")
    return Recording([trace for trace, _ in voltage], [trace for trace, _ in current], periods[0] * second)


def _signals(segments: Sequence[Any], unit: Any, channel: int, is_nwb: bool) -> list[tuple[Quantity, float]]:
    """Each sweep's trace with that unit, and its sampling period."""
    sweeps = [[signal for signal in segment.analogsignals if _has_unit(signal, unit)] for segment in segments]
    if is_nwb and len(sweeps) == 1:
        # Neo puts all sweeps of another program's file into one segment.
        sweeps = [[signal] for signal in sorted(sweeps[0], key=lambda signal: float(signal.t_start))]
    found = []
    for signals in sweeps:
        columns = [(signal, k) for signal in signals for k in range(signal.shape[1])]
        for signal, k in columns[channel : channel + 1]:
            values = in_si_units(signal, unit.dim, "A signal", allow_nan=True)[:, k]
            period = float(in_si_units(signal.sampling_period, second.dim, "A sampling period"))
            found.append((Quantity(values.astype(float), dim=unit.dim), period))
    return found


def _has_unit(signal: Any, unit: Any) -> bool:
    try:
        return getattr(with_brian_units(signal.units, "A signal"), "dim", None) == unit.dim
    except ValueError:
        return False


def _command(reader: Any, path: Path) -> Sequence[Any]:
    """Neo draws every epoch of an ABF protocol as a step, so a ramp would silently be wrong."""
    header = reader._axon_info
    if header["fFileVersionNumber"] >= 2:
        kinds = {
            epoch["nEpochType"] for dac in header["dictEpochInfoPerDAC"].values() for epoch in dac.values()
        }
        from_file = any(
            dac["nWaveformEnable"] and dac["nWaveformSource"] == 2 for dac in header["listDACInfo"]
        )
        if kinds <= {0, 1} and not from_file:
            return reader.read_protocol()
    raise ValueError(
        f"{path} has no recorded current, and Neo can only rebuild a command of steps in ABF 2. "
        "Read the voltage with Neo, and give fit the current yourself."
    )
