"""Trained values leave a model by name: into a file, a standalone build or a script."""

import json
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import brian2 as b2
import numpy as np
import pytest
from brian2 import Network, NeuronGroup, Synapses, ms, mV

from brian2_gradsyn import DifferentiableNetwork
from brian2_gradsyn.errors import UnsupportedModelError
from brian2_gradsyn.export import load_parameters, run_args, save_parameters, write_script

b2.prefs.codegen.target = "numpy"
HERE = Path(__file__).parent


def cells(size=3, unit="volt", **options):
    equations = f"dv/dt = (drive - v)/tau : {unit}\ndrive : {unit} (constant)"
    return NeuronGroup(size, equations, threshold=f"v > 0.01*{unit}", reset=f"v = 0*{unit}", **options)


def connect(group, targets=(1, 2), unit="volt", **options):
    synapses = Synapses(group, group, f"w : {unit}", on_pre="v += w", **options)
    synapses.connect(i=0, j=list(targets))
    return synapses


def small_model(size=3, unit="volt", targets=(1, 2), name="cells"):
    group = cells(size, unit, name=name)
    synapses = connect(group, targets, unit, name="links")
    trainable = [synapses.w, group.drive, "tau"]
    return DifferentiableNetwork(Network(group, synapses), trainable, namespace={"tau": 10 * ms})


def values(model):
    return [np.ravel(parameter.get()).tolist() for parameter in model.parameters]


def trained(model, seed=0):
    rng = np.random.default_rng(seed)
    for parameter in model.parameters:
        parameter.set(rng.uniform(0.001, 0.03, np.shape(parameter.get())))
    return model


@pytest.fixture
def saved(tmp_path):
    save_parameters(trained(small_model()), tmp_path / "values")
    return tmp_path / "values"


def rewrite(path, change):
    with np.load(path) as archive:
        arrays = dict(archive)
    change(arrays)
    with path.open("wb") as file:
        np.savez(file, **arrays)


def assert_refused(model, path, error, cause):
    before = values(model)
    with pytest.raises(error, match=cause):
        load_parameters(model, path)
    assert values(model) == before


def test_values_come_back_exactly_into_the_brian2_objects(saved):
    model, expected = small_model(), values(trained(small_model()))
    load_parameters(model, saved)
    assert values(model) == expected
    assert model.network["links"].w_[:].tolist() == expected[0]


def test_a_version_1_file_still_opens():
    model = small_model()
    load_parameters(model, HERE / "parameters_v1.npz")
    assert values(model) == [[0.001, -0.002], [0.01, 0.02, 0.03], [0.005]]


def twins(first, second, swap=False):
    group = cells()
    pair = [connect(group, name=name) for name in (first, second)]
    trainable = [each.w for each in (reversed(pair) if swap else pair)]
    return DifferentiableNetwork(Network(group, *pair), trainable, namespace={"tau": 10 * ms})


def test_automatic_names_may_change_between_runs(tmp_path):
    before, after = trained(twins("synapses", "synapses_1")), twins("synapses_2", "synapses")
    save_parameters(before, tmp_path / "values")
    load_parameters(after, tmp_path / "values")
    assert values(after) == values(before)
    assert_refused(twins("synapses_1", "synapses"), tmp_path / "values", ValueError, "which is which")


def test_chosen_names_match_in_any_order(tmp_path):
    before, after = trained(twins("near", "far")), twins("near", "far", swap=True)
    save_parameters(before, tmp_path / "values")
    load_parameters(after, tmp_path / "values")
    assert values(after) == values(before)[::-1]


@pytest.mark.parametrize(
    ("difference", "error", "cause"),
    [
        ({"name": "other"}, ValueError, "another model.*cells.drive.*other.drive"),
        ({"size": 4}, ValueError, r"cells.drive has shape \(3,\) there, and \(4,\) here"),
        ({"targets": (2, 1)}, ValueError, "links.w connect other neurons"),
        ({"unit": "amp"}, b2.DimensionMismatchError, "links.w has other units"),
    ],
)
def test_a_file_from_another_model_changes_nothing(saved, difference, error, cause):
    assert_refused(small_model(**difference), saved, error, cause)


def newer(arrays):
    arrays["manifest"] = json.dumps(json.loads(str(arrays["manifest"])) | {"version": 2, "parameters": None})


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (newer, "format version 2.*Upgrade"),
        (lambda arrays: arrays.pop("manifest"), "not written by save_parameters"),
        (lambda arrays: arrays["values/tau"].fill(np.nan), "tau holds values that are not finite"),
        (lambda arrays: arrays.update({"values/tau": np.array([{}])}), "pickle"),
    ],
)
def test_a_file_that_is_not_ours_changes_nothing(saved, change, cause):
    rewrite(saved, change)
    assert_refused(small_model(), saved, ValueError, cause)


def test_a_failed_save_leaves_the_previous_file(saved, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    before, model = saved.read_bytes(), trained(small_model(), seed=1)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", full_disk)
        save_parameters(model, saved)
    model.network["links"].w = np.nan * mV
    with pytest.raises(FloatingPointError, match="links.w"):
        save_parameters(model, saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_a_script_holds_trained_variables_and_constants(tmp_path):
    model = trained(small_model())
    copy = runpy.run_path(str(write_script(model, tmp_path)))["build"]()
    found = [
        copy["links"].w_[:].tolist(),
        copy["cells"].drive_[:].tolist(),
        [float(copy["cells"].namespace["tau"])],
    ]
    assert found == values(model)


STANDALONE = """
from brian2 import *
import numpy as np
from brian2_gradsyn import DifferentiableNetwork
from brian2_gradsyn.export import run_args

def build():
    equations = "dv/dt = (drive - v)/tau : 1\\ndrive : 1 (constant)\\ntau : second (shared, constant)"
    group = NeuronGroup(3, equations, threshold="v > 1", reset="v = 0", method="euler")
    group.tau = 50*ms
    synapses = Synapses(group, group, "w : 1", on_pre="v += w")
    synapses.connect(i=[0, 1], j=[2, 2])
    spikes = SpikeMonitor(group)
    return Network(group, synapses, spikes), [group.drive, group.tau, synapses.w, synapses.delay], spikes

prefs.codegen.target = "numpy"
network, trainable, spikes = build()
model = DifferentiableNetwork(network, trainable)
for view, value in zip(trainable, ([2, 3, 0.5], 2*ms, [0.3, 0.4], [0.5, 1.2]*ms)):
    view[:] = value
by_name = run_args(model)
network.run(10*ms)

prefs.codegen.cpp.extra_compile_args_gcc = ["-w", "-O0", "-std=c++17"]
prefs.devices.cpp_standalone.extra_make_args_unix = ["-j2"]
set_device("cpp_standalone", build_on_run=False)
twin, counterparts, twin_spikes = build()
device.apply_run_args()
twin.run(10*ms)
device.build(directory="build", run=False)
arguments = run_args(model, counterparts)
assert [view.group_name for view in by_name] != [view.group_name for view in arguments]
device.run(run_args=arguments)
assert spikes.count[2] > 2
np.testing.assert_array_equal(twin_spikes.i[:], spikes.i[:])
np.testing.assert_allclose(twin_spikes.t_[:], spikes.t_[:])
"""


def run_program(source, folder):
    paths = os.pathsep.join(path for path in (str(HERE.parents[1]), os.environ.get("PYTHONPATH")) if path)
    environment = os.environ | {"PYTHONPATH": paths}
    done = subprocess.run(
        [sys.executable, "-c", source], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_run_args_give_a_finished_standalone_build_the_trained_spikes(tmp_path):
    run_program(STANDALONE, tmp_path)


def test_run_args_name_whole_variables_by_their_owner():
    group = cells(name="cells")
    group.drive = [1, 2, 3] * mV
    part = group[1:]
    model = DifferentiableNetwork(Network(group), [part.drive], namespace={"tau": 10 * ms})
    ((view, value),) = run_args(model).items()
    group.drive = 0 * mV
    assert (view.group_name, view.name) == ("cells", "drive")
    np.testing.assert_allclose(value / mV, [1, 2, 3])
    with pytest.raises(ValueError, match="trains 1 variables, but 2"):
        run_args(model, [group.drive, group.v])
    with pytest.raises(b2.DimensionMismatchError, match="counterpart"):
        run_args(model, [group.i])


def test_run_args_say_what_delays_need():
    group = cells()
    synapses = connect(group)
    model = DifferentiableNetwork(Network(group, synapses), [synapses.delay], namespace={"tau": 10 * ms})
    with pytest.warns(UserWarning, match="apply_run_args"):
        run_args(model)


def test_run_args_refuse_an_external_constant():
    with pytest.raises(UnsupportedModelError, match=re.escape("'tau' is compiled into")):
        run_args(small_model())
