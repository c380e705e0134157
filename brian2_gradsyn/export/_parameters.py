"""Saving and loading the trainable values by name."""

import os
from pathlib import Path

from .._parameters.files import Format, read_archive, set_all, write_archive
from ._objects import Model

_FORMAT = Format("brian2_gradsyn parameters", 1, "save_parameters")


def save_parameters(model: Model, path: str | os.PathLike[str]) -> None:
    """Save the trainable values to an npz file. A failure leaves any previous file whole.

    Parameters
    ----------
    model : DifferentiableNetwork
    path : path-like
        Used as it is: no suffix is added.
    """
    if not model.parameters:
        raise ValueError("The model has nothing trainable, so there are no parameters to save.")
    write_archive(Path(path), _FORMAT, model.parameters)


def load_parameters(model: Model, path: str | os.PathLike[str]) -> None:
    """Set the trainable values from a file that `save_parameters` wrote. On any error, nothing changes.

    The file must hold the same parameters as the model, with the same units, shapes and connections. Brian2's
    automatic names (``synapses_1``) change when a notebook cell is run again, so such objects are matched by
    their order in ``trainable``.

    Parameters
    ----------
    model : DifferentiableNetwork
    path : path-like

    Raises
    ------
    ValueError
        If the file is damaged, of a newer format, or from another model.
    DimensionMismatchError
        If a parameter was saved in other units.
    """
    saved = read_archive(Path(path), _FORMAT, model.parameters)
    set_all(model.parameters, [entry.values for entry in saved.entries])
