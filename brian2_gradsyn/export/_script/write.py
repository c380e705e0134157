"""A plain Brian2 script, with a data file, that rebuilds a network."""

import ast
import hashlib
import os
import re
import textwrap
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import brian2
import numpy as np
from brian2 import Network, Quantity, check_units, second

from ..._parameters.storage import replacing, sealed
from .._objects import Model, network_and_namespace
from .literals import is_plain_name
from .rebuild import rebuild

_TEMPLATE = '''\
"""A Brian2 network with its trained values. It needs only Brian2, and the data file beside it.

Run it with --help, or import it and call build().
"""

import argparse
import hashlib
from pathlib import Path

import numpy as np
{imports}

DATA = Path(__file__).with_suffix(".npz")


def build():
    """Return the network, at time 0. Its objects are found by name: network["name"]."""
    if hashlib.sha256(DATA.read_bytes()).hexdigest()[:32] != {digest!r}:
        raise ValueError(f"{{DATA}} is damaged, or was not written together with this script.")
    with np.load(DATA) as archive:
        data = dict(archive)

{body}
    return network


def main():
    parser = argparse.ArgumentParser(description="Run the network, and save what its monitors record.")
    parser.add_argument("--duration", type=float, {duration}, help="in seconds")
    parser.add_argument("--device", choices=["runtime", "cpp_standalone"], default="runtime")
    parser.add_argument("--seed", type=int)
    parser.add_argument("--out", type=Path, help="an npz file for the recordings, in SI units")
    arguments = parser.parse_args()
    if arguments.device == "cpp_standalone":
        set_device("cpp_standalone", directory=None)
    network = build()
    seed(arguments.seed)
    network.run(arguments.duration * second, namespace={{}})

    recordings = {{}}
    for monitor in network.sorted_objects:
        if isinstance(monitor, EventMonitor):
            print(f"{{monitor.name}}: {{monitor.num_events}} events")
        if isinstance(monitor, (EventMonitor, PopulationRateMonitor, StateMonitor)):
            for name, values in monitor.get_states(units=False).items():
                recordings[f"{{monitor.name}}.{{name}}"] = values
    if arguments.out:
        np.savez(arguments.out, **recordings)


if __name__ == "__main__":
    main()
'''
_MAIN_NEEDS = {"EventMonitor", "PopulationRateMonitor", "StateMonitor", "second", "seed", "set_device"}


def write_script(
    source: Model | Network,
    folder: str | os.PathLike[str],
    *,
    name: str = "network",
    duration: Quantity | None = None,
    namespace: Mapping[str, Any] | None = None,
) -> Path:
    """Write a script and a data file that rebuild the network where only Brian2 is installed.

    The script's ``build()`` returns the network with its present values, at time 0. Run as a program, it
    simulates on the runtime or the standalone device and saves what the monitors record.

    Parameters
    ----------
    source : DifferentiableNetwork or Network
    folder : path-like
        Made if it is missing.
    name : str
        The files are ``<name>.py`` and ``<name>.npz``.
    duration : Quantity, optional
        The default for the script's ``--duration``.
    namespace : dict, optional
        External names for a plain Network, as in ``Network.run``. By default they are the caller's.

    Returns
    -------
    Path
        The script.

    Raises
    ------
    UnsupportedModelError
        Before anything is written, if the network holds Python code.
    """
    network, namespace = network_and_namespace(source, namespace)
    if not is_plain_name(name):
        raise ValueError(f"The name {name!r} must be one that Python can import, without a folder or suffix.")
    duration_option = _duration_option(duration)
    listing = rebuild(network, namespace)
    if network.t_:
        warnings.warn(
            f"The network has run for {network.t}. The script starts from its present state, but at time 0 "
            "and without the spikes that are still in transit.",
            stacklevel=2,
        )
    body, data = "\n".join(listing.lines).strip(), sealed(listing.arrays)
    _warn_of_unread(getattr(source, "parameters", ()), body)
    digest = hashlib.sha256(data).hexdigest()[:32]
    code = _TEMPLATE.format(
        imports=_imports(body), digest=digest, body=textwrap.indent(body, "    "), duration=duration_option
    )
    script = Path(folder) / f"{name}.py"
    script.parent.mkdir(parents=True, exist_ok=True)
    with replacing(script) as code_file, replacing(script.with_suffix(".npz")) as data_file:
        code_file.write(code.encode())
        data_file.write(data)
    return script


def _warn_of_unread(parameters: Iterable[Any], body: str) -> None:
    constants = [p.key for p in parameters if isinstance(p.key, str) and p.key.isidentifier()]
    if unread := [name for name in constants if not re.search(rf"\b{name}\b", body)]:
        warnings.warn(
            f"The script does not hold the trainable {', '.join(unread)}, which only a protocol or a loss "
            "reads. save_parameters keeps all trained values.",
            stacklevel=3,
        )


@check_units(duration=second)
def _duration_option(duration: Quantity | None) -> str:
    if duration is None:
        return "required=True"
    if not 0 <= float(duration) < np.inf:
        raise ValueError(f"The duration must be finite and not negative, but is {duration}.")
    return f"default={float(duration)!r}"


def _imports(body: str) -> str:
    used = {node.id for node in ast.walk(ast.parse(body)) if isinstance(node, ast.Name)} | _MAIN_NEEDS
    stock = used & set(dir(brian2)) - {"np", "network"}
    names = textwrap.fill(
        ", ".join(sorted(stock)) + ",", 100, initial_indent="    ", subsequent_indent="    "
    )
    lines = [f"from brian2 import (\n{names}\n)"]
    for module in (brian2.core.clocks, brian2.units.allunits):
        if rarer := sorted(used & {"EventClock", "candle"} & set(dir(module)) - stock):
            lines.append(f"from {module.__name__} import {', '.join(rarer)}")
    return "\n".join(lines)
