"""Stored files: no damage is loaded, and a save leaves a file where and as it was."""

import io
import os
import stat
from pathlib import Path

import numpy as np
import pytest
from brian2 import Network, NeuronGroup

from brian2_gradsyn import DifferentiableNetwork
from brian2_gradsyn._parameters.storage import read_arrays, sealed
from brian2_gradsyn.export import load_parameters, save_parameters, write_script

TESTS = Path(__file__).parents[1]
RELEASED = [TESTS / "export/parameters_v1.npz", TESTS / "training/checkpoint_version_1.npz"]


class InMemory:
    """A path to thousands of variants of a file."""

    def __init__(self, data):
        self.read_bytes = lambda: data


def flipped(data, position, bit):
    return InMemory(data[:position] + bytes([data[position] ^ 1 << bit]) + data[position + 1 :])


@pytest.fixture
def model():
    cells = NeuronGroup(3, "a : 1", name="cells")
    cells.a = [1, 2, 3]
    return DifferentiableNetwork(Network(cells), [cells.a])


@pytest.mark.parametrize("released", RELEASED, ids=["parameters", "checkpoint"])
def test_damage_to_any_byte_is_refused(released):
    data = sealed(read_arrays(released))
    assert read_arrays(InMemory(data)).keys() == read_arrays(released).keys()
    variants = [flipped(data, position, position % 8) for position in range(len(data))]
    variants += [flipped(data, position, bit) for position in range(len(data))[-100:] for bit in range(8)]
    variants += [InMemory(data[:length]) for length in range(len(data))] + [InMemory(data + b"\0")]
    for variant in variants:
        with pytest.raises(ValueError, match="damaged"):
            read_arrays(variant)


def test_a_saved_file_is_sealed_and_numpy_reads_it(model, tmp_path):
    save_parameters(model, path := tmp_path / "values")
    with np.load(path) as archive:
        assert archive["values/cells.a"].tolist() == [1, 2, 3]
    path.write_bytes(flipped(path.read_bytes(), 10, 0).read_bytes())  # the time of the first entry
    with pytest.raises(ValueError, match="values' is truncated, damaged"):
        load_parameters(model, path)


def test_damage_to_a_file_without_a_seal_never_gives_other_values():
    # The long array is more than zipfile reads ahead.
    arrays, file = {"short": np.ones(1), "long": np.arange(1000.0)}, io.BytesIO()
    np.savez(file, **arrays)
    data, refused = file.getvalue(), 0
    for position in [*range(400), *range(len(data))[-160:]]:
        for bit in range(8):
            try:
                np.testing.assert_equal(read_arrays(flipped(data, position, bit)), arrays)
            except ValueError:
                refused += 1
    assert refused > 3000  # The rest are in parts that nothing reads, such as dates.


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_save_keeps_the_mode(model, tmp_path, mode):
    def save():
        save_parameters(model, tmp_path / "values")
        write_script(model, tmp_path)
        return {path.name: stat.S_IMODE(path.stat().st_mode) for path in tmp_path.iterdir()}

    for name in save():
        (tmp_path / name).chmod(mode)
    assert save() == dict.fromkeys(["values", "network.py", "network.npz"], mode)


def test_a_new_file_has_the_usual_mode_and_may_have_a_long_name(model, tmp_path):
    (tmp_path / "plain").touch()
    save_parameters(model, path := tmp_path / ("x" * 250))
    assert path.stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_a_save_follows_links(model, tmp_path):
    (tmp_path / "store").mkdir()
    (tmp_path / "best").symlink_to("store/values")
    (tmp_path / "latest").symlink_to("best")
    for value in (4, 5):  # At first, the links lead nowhere.
        model.network["cells"].a = value
        save_parameters(model, tmp_path / "latest")
        assert read_arrays(tmp_path / "store/values")["values/cells.a"].tolist() == [value] * 3
    assert (tmp_path / "latest").is_symlink() and (tmp_path / "best").is_symlink()


@pytest.mark.parametrize("make", [os.mkdir, os.mkfifo])
def test_only_a_regular_file_is_replaced(model, tmp_path, make):
    make(path := tmp_path / "other")
    with pytest.raises(OSError, match="not a regular file"):
        save_parameters(model, path)
    assert list(tmp_path.iterdir()) == [path] and not path.is_file()


def test_two_slices_of_one_variable_are_saved_apart(model, tmp_path):
    cells = model.network["cells"]
    first, rest = cells[:1].a, cells[1:].a
    sliced = DifferentiableNetwork(model.network, [first, rest])
    save_parameters(sliced, tmp_path / "values")
    cells.a = 0
    load_parameters(sliced, tmp_path / "values")
    assert cells.a[:].tolist() == [1, 2, 3]
