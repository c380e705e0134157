"""The statements that build a morphology."""

from typing import Any

import numpy as np
from brian2 import Soma, meter

from .listing import Listing
from .literals import call, scalar


def write_morphology(out: Listing, section: Any, wish: str) -> str:
    """Return its name. The neuron's own variables, which are written later, have the exact geometry."""
    placed = "xyz" if section.x is not None else ""
    if isinstance(section, Soma):
        place = {axis: scalar(getattr(section, axis)[0]) for axis in placed}
        source = call("Soma", scalar(section.diameter[0]), **place)
    else:
        sizes = {"diameter": _at_ends(section, "diameter")}
        sizes |= {axis: _at_ends(section, axis) - _at_ends(section, axis)[0] for axis in placed}
        sizes |= {} if placed else {"length": np.asarray(section.length)}
        given = {key: out.array(f"{wish}.{key}", values, meter.dim) for key, values in sizes.items()}
        source = call("Section", n=str(section.n), **given)
    name = out.assign(wish, source)
    for child in section.children:
        part = write_morphology(out, child, "section")
        out.add(f"{name}[{str(section.children.name(child))!r}] = {part}")
    return name


def _at_ends(section: Any, name: str) -> np.ndarray:
    starts, ends = (np.asarray(getattr(section, f"{side}_{name}")) for side in ("start", "end"))
    return np.append(starts[0], ends)
