"""Files that hold trainable values by name: saved parameters, and training checkpoints.

A file is a sealed npz archive without pickles. Its entry ``manifest`` is JSON: the format, its version, and
for each parameter the name, the exponents of its SI base units, and a digest of the connections if it has one
value per synapse. Each entry ``values/<name>`` is a float64 array in SI base units. A format may add to both.
"""

import hashlib
import json
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from brian2 import DimensionMismatchError, Synapses
from brian2.units.fundamentalunits import Dimension, get_or_create_dimension

from .._brian.internals import connections
from .parameter import Parameter
from .storage import read_arrays, replacing, sealed

_AUTOMATIC_NUMBER = re.compile(r"(^(?:neurongroup|synapses|poissongroup|poissoninput)|_subgroup)_\d+(?=[._])")


@dataclass(frozen=True)
class Format:
    name: str
    #: The version that is written. Newer ones are refused.
    version: int
    #: The public function that writes it, for messages.
    writer: str


@dataclass(frozen=True, eq=False)
class Entry:
    """A parameter's identity, and its values."""

    name: str
    dim: Dimension
    connections: str | None
    values: np.ndarray


@dataclass(frozen=True)
class Contents:
    manifest: dict[str, Any]
    arrays: dict[str, np.ndarray]
    #: One for each of the model's parameters, in their order, under the name that it had in the file.
    entries: list[Entry]


def write_archive(
    path: Path,
    kind: Format,
    parameters: Sequence[Parameter],
    manifest: Mapping[str, Any] | None = None,
    arrays: Mapping[str, Any] | None = None,
) -> None:
    """Write the parameters' present values, with whatever the format adds. A failure leaves the old file."""
    entries = [_entry(parameter) for parameter in parameters]
    names = [entry.name for entry in entries]
    for entry in entries:
        if names.count(entry.name) > 1:
            raise ValueError(f"Two parameters are named {entry.name}. Give their objects different names.")
        if not np.isfinite(entry.values).all():
            raise FloatingPointError(f"{entry.name} holds values that are not finite. Nothing was saved.")
    listed = [{"name": e.name, "units": exponents(e.dim), "connections": e.connections} for e in entries]
    text = json.dumps(
        {**(manifest or {}), "format": kind.name, "version": kind.version, "parameters": listed}
    )
    whole: dict[str, Any] = {**(arrays or {}), **{f"values/{e.name}": e.values for e in entries}}
    with replacing(path) as file:
        file.write(sealed({"manifest": text, **whole}))


def read_archive(path: Path, kind: Format, parameters: Sequence[Parameter]) -> Contents:
    """Read a file, and check that it is whole and belongs to these parameters. This sets nothing."""
    arrays = read_arrays(path)
    try:
        manifest = json.loads(str(arrays["manifest"]))
        if manifest["format"] != kind.name:
            raise ValueError(f"its format is {manifest['format']!r}")
        readable = manifest["version"] <= kind.version
        saved = [_saved_entry(listed, arrays) for listed in manifest["parameters"]] if readable else []
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"'{path}' was not written by {kind.writer} ({error!r}).") from error
    if not readable:
        raise ValueError(
            f"'{path}' has format version {manifest['version']}, but this release reads up to "
            f"{kind.version}. Upgrade brian2_gradsyn."
        )
    current = [_entry(parameter) for parameter in parameters]
    matched = _match(current, saved, path)
    return Contents(manifest, arrays, [matched[entry] for entry in current])


def set_all(parameters: Sequence[Parameter], values: Sequence[np.ndarray]) -> None:
    """Set every parameter, or none."""
    before = [parameter.get() for parameter in parameters]
    try:
        for parameter, new in zip(parameters, values, strict=True):
            parameter.set(new)
    except BaseException:
        for parameter, old in zip(parameters, before, strict=True):
            parameter.set(old)
        raise


def exponents(dim: Dimension) -> list[float]:
    """Return the powers of the seven SI base units, in Brian2's order."""
    return [float(dim.get_dimension(symbol)) for symbol in ("m", "kg", "s", "A", "K", "mol", "cd")]


def _entry(parameter: Parameter) -> Entry:
    variable = None if isinstance(parameter.key, str) else parameter.key.variable
    digest = None
    if variable is not None and isinstance(variable.owner, Synapses) and not variable.scalar:
        digest = hashlib.sha256(np.array(connections(variable.owner), dtype="<i4").tobytes()).hexdigest()
    return Entry(parameter.name, parameter.dim, digest, parameter.get())


def _saved_entry(listed: dict[str, Any], arrays: dict[str, np.ndarray]) -> Entry:
    values = np.asarray(arrays[f"values/{listed['name']}"], dtype=np.float64)
    return Entry(str(listed["name"]), get_or_create_dimension(listed["units"]), listed["connections"], values)


def _by_stem(entries: list[Entry]) -> dict[str, list[Entry]]:
    alike = defaultdict(list)
    for entry in entries:
        alike[_AUTOMATIC_NUMBER.sub(r"\1", entry.name)].append(entry)
    return alike


def _match(current: list[Entry], saved: list[Entry], path: Path) -> dict[Entry, Entry]:
    ours, theirs = _by_stem(current), _by_stem(saved)
    if {stem: len(alike) for stem, alike in ours.items()} != {
        stem: len(alike) for stem, alike in theirs.items()
    }:
        raise ValueError(
            f"'{path}' is from another model: it holds {[entry.name for entry in saved]}, "
            f"but this model trains {[entry.name for entry in current]}."
        )
    return {entry: found for stem in ours for entry, found in _pair(ours[stem], theirs[stem], path).items()}


def _pair(ours: list[Entry], theirs: list[Entry], path: Path) -> dict[Entry, Entry]:
    """Pair entries whose names differ only in Brian2's numbering: by order, or by name if only that fits."""
    pairings = [dict(zip(ours, theirs, strict=True))]
    named = {entry.name: entry for entry in theirs}
    if named.keys() == {entry.name for entry in ours} and list(named) != [entry.name for entry in ours]:
        pairings.append({entry: named[entry.name] for entry in ours})
    faults = [[f for pair in pairing.items() if (f := _fault(*pair, path))] for pairing in pairings]
    if all(faults):
        raise faults[-1][0]
    if len(pairings) > 1 and not any(faults):
        raise ValueError(
            f"'{path}' holds {list(named)} in another order than this model, and automatic names do not tell "
            "which is which. List them in the saved order in trainable, and give the objects a name."
        )
    return pairings[faults.index([])]


def _fault(ours: Entry, theirs: Entry, path: Path) -> Exception | None:
    if ours.dim != theirs.dim:
        message = f"{ours.name} has other units in '{path}' than in this model"
        return DimensionMismatchError(message, theirs.dim, ours.dim)
    if ours.values.shape != theirs.values.shape:
        return ValueError(
            f"'{path}' is from another model: {ours.name} has shape {theirs.values.shape} there, "
            f"and {ours.values.shape} here."
        )
    if ours.connections != theirs.connections:
        return ValueError(
            f"'{path}' is from another model: the synapses of {ours.name} connect other neurons there. "
            "If the connections are random, call brian2.seed with the same number before making them."
        )
    if not np.isfinite(theirs.values).all():
        return ValueError(f"'{path}' is damaged: {theirs.name} holds values that are not finite.")
    return None
