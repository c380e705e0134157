"""Take trained values elsewhere: to a file, a standalone build, a plain Brian2 script, or NIR."""

from ._nir.from_graph import ImportedNetwork, from_nir
from ._nir.to_graph import to_nir
from ._parameters import load_parameters, save_parameters
from ._script.write import write_script
from ._standalone import run_args

__all__ = [
    "ImportedNetwork",
    "from_nir",
    "load_parameters",
    "run_args",
    "save_parameters",
    "to_nir",
    "write_script",
]
