"""An exported script gives the original's spikes and traces, where this package cannot be imported."""

import ast
import runpy
import subprocess
import sys

import brian2 as b2
import numpy as np
import pytest
from brian2 import Hz, Network, NeuronGroup, SpikeMonitor, StateMonitor, Synapses, ms, mV, nS, pA, pF
from brian2.units.fundamentalunits import get_or_create_dimension
from exported import assert_rebuilds, assert_same, rebuilt, recordings
from hypothesis import given, settings
from hypothesis import strategies as st

from brian2_gradsyn import DifferentiableNetwork
from brian2_gradsyn.errors import UnsupportedModelError
from brian2_gradsyn.export import write_script
from brian2_gradsyn.paper import NIF, paper_network

b2.prefs.codegen.target = "numpy"

WITHOUT_US = """
import runpy, sys
sys.modules["brian2_gradsyn"] = None
from brian2 import prefs
prefs.codegen.target = "numpy"
prefs.codegen.cpp.extra_compile_args_gcc = ["-w", "-O0", "-std=c++17"]
prefs.devices.cpp_standalone.extra_make_args_unix = ["-j2"]
del sys.argv[0]
runpy.run_path(sys.argv[0], run_name="__main__")
"""


def run_elsewhere(script, *options):
    out = script.parent / "recordings.npz"
    command = [sys.executable, "-c", WITHOUT_US, script, "--out", out, *options]
    done = subprocess.run(command, capture_output=True, text=True, cwd=script.parent.parent)
    assert done.returncode == 0, done.stderr
    with np.load(out) as archive:
        return dict(archive)


def circuit():
    """A small deterministic network with the features that a device has to translate."""
    rng = np.random.default_rng(0)
    source = b2.SpikeGeneratorGroup(2, [1, 0, 1], [3, 1, 4] * ms, period=5 * ms)
    cells = NeuronGroup(
        6,
        """dv/dt = (g_L*(E_L - v) - g*v + I + drive(t, i % 2))/C : volt (unless refractory)
           dg/dt = -g/(3*ms) : siemens
           I : amp
           gain : 1 (shared)""",
        threshold="v > -50*mV",
        reset="v = E_L",
        refractory=1.05 * ms,
        method="rk2",
        namespace={"g_L": 10 * nS, "drive": b2.TimedArray(rng.uniform(300, 900, (5, 2)) * pA, dt=4 * ms)},
    )
    cells.v, cells.gain = rng.uniform(-70, -55, 6) * mV, 1.5
    feed = Synapses(source, cells[2:], "w : siemens\nI_post = w*5*mV : amp (summed)", on_pre="g += gain*w")
    feed.connect()
    feed.w, feed.delay = rng.uniform(0, 4, 8) * nS, rng.uniform(0, 2, 8) * ms
    network = Network(source, cells, feed, SpikeMonitor(cells, name="spikes"))
    network.add(StateMonitor(cells, "v", record=[1, 4], dt=0.5 * ms))
    return network, {"E_L": -70 * mV, "C": 100 * pF}


@pytest.mark.parametrize("device", ["runtime", "cpp_standalone"])
def test_the_script_runs_without_this_package(tmp_path, device):
    network, namespace = circuit()
    script = write_script(network, tmp_path / "für Kollegen", duration=20 * ms, namespace=namespace)
    found = run_elsewhere(script, "--device", device)
    network.run(20 * ms, namespace=namespace)
    assert found["spikes.N"] > 15
    assert_same(found, recordings(network), rtol=0 if device == "runtime" else 1e-10)


def tonic(size=4, extra="", **options):
    arguments = {"threshold": "v > 1", "reset": "v = 0", "method": "euler"} | options
    group = NeuronGroup(size, "dv/dt = (2 + 0.3*i - v)/(2*ms) : 1\n" + extra, **arguments)
    return group, SpikeMonitor(group, "v"), StateMonitor(group, True, record=True)


def plastic_synapses():
    cells, *monitors = tonic(5, "total : 1", events={"half": "v > 0.5 and v < 0.6"})
    cells.run_on_event("half", "v += 0.02", when="before_resets", order=2)
    synapses = Synapses(
        cells[1:4],
        cells[2:],
        """w : 1
           dtag/dt = -tag/tau_trace : 1 (event-driven)
           dslow/dt = -slow/(9*ms) : 1 (clock-driven)
           held = slow*rate : 1 (constant over dt)
           rate : 1 (shared)
           total_post = slow*(k + 1) : 1 (summed)""",
        on_pre={"fast": "step = w/10 # a temporary\nv_post += step; tag += 1", "lambda": "slow += 1"}
        | {"early": "w += held/100"},
        on_post="w += tag*rate",
        on_event={"early": "half"},
        delay={"lambda": 0.7 * ms},
        multisynaptic_index="k",
        method="exact",
    )
    synapses.connect("i != j", n=2)
    synapses.w, synapses.rate, synapses.fast.delay, synapses.post.delay = (
        "0.1*(i + j)",
        0.05,
        "j*ms",
        0.2 * ms,
    )
    synapses.post.order = -3
    empty = Synapses(cells, cells, on_pre="v += 1")
    empty.connect(False)
    watch = StateMonitor(synapses, ["w", "held"], record=[0, 7], when="end")
    return [cells, synapses, empty, watch, b2.EventMonitor(cells[1:], "half", "total"), *monitors]


def linked_variables():
    cells, *monitors = tonic(4, "double = 2*v*tau_trace/ms + N : 1\nlevel : 1 (shared)")
    cells.level = 3
    links = ("same", "picked", "chosen", "part", "common", "computed")
    reader = NeuronGroup(4, "".join(f"{name} : 1 (linked)\n" for name in links) + "which : integer")
    other, *more = tonic(7)
    reader.which = [3, 3, 0, 1]
    reader.same, reader.common = b2.linked_var(cells, "v"), b2.linked_var(cells, "level")
    reader.picked = b2.linked_var(other, "v", index=[6, 0, 2, 2])
    reader.chosen = b2.linked_var(cells, "v", index="which")
    part = other[2:6]
    reader.part, reader.computed = b2.linked_var(part, "v"), b2.linked_var(cells, "double")
    synapses = Synapses(cells, reader, "seen : 1", on_pre="seen += same_post")
    synapses.connect(j="i")
    watch = [StateMonitor(reader, links, record=True), StateMonitor(synapses, "seen", record=True)]
    return [cells, other, part, reader, synapses, *watch, *monitors, *more]


def links_to_subexpressions():
    extra = "double = 2*v + i/N : 1\nnested = double**2 + ms/tau_trace : 1\nhigh = v > 0.5 : boolean"
    (twin, *_), (cells, *monitors) = tonic(5, extra), tonic(5, extra)
    cells.v, first, part, single = "i/5", cells[:2], cells[1:3], cells[3:4]
    poisson = b2.PoissonGroup(2, "(i + t/ms)*Hz")
    links = {
        "sliced": b2.linked_var(part, "double"),
        "deep": b2.linked_var(part, "nested"),
        "turned": b2.linked_var(first, "nested", index=[1, 0]),
        "lone": b2.linked_var(single, "double"),
        "number": b2.linked_var(cells, "i", index=[4, 2]),
    }
    reader = NeuronGroup(2, "".join(f"{name} : 1 (linked)\n" for name in links) + "fast : Hz (linked)")
    for name, link in (links | {"fast": b2.linked_var(poisson, "rates")}).items():
        setattr(reader, name, link)
    watch = StateMonitor(reader, [*links, "fast"], record=True)
    return [twin, cells, first, part, single, poisson, reader, watch, *monitors]


def links_that_read_links():
    last, middle = NeuronGroup(4, "y : 1 (linked)"), NeuronGroup(4, "x : 1 (linked)\nq = x + i : 1")
    first, *monitors = tonic(4, "double = 2*v : 1")
    middle.x = b2.linked_var(first, "double")
    last.y = b2.linked_var(middle, "q")
    return [last, middle, first, StateMonitor(last, "y", record=True), *monitors]


def randomness():
    cells, *monitors = tonic(4, "dn/dt = -n/ms + xi_a/sqrt(ms) : 1\nr = rand() : 1 (constant over dt)")
    fixed, varying = b2.PoissonGroup(3, [1, 2, 3] * b2.kHz), b2.PoissonGroup(2, "(1 + sin(t/tau_trace))*kHz")
    kicks = [
        b2.PoissonInput(cells[:2], "v", 20, 90 * Hz, 0.01),
        b2.PoissonInput(cells, "n", 9, 1 * b2.kHz, "tau_trace/ms"),
    ]
    watch = [SpikeMonitor(fixed), SpikeMonitor(varying, record=False), b2.PopulationRateMonitor(varying)]
    return [cells, fixed, varying, *kicks, *watch, *monitors]


def clocks_and_schedules():
    extra = "count : integer\nodd : boolean\nsmall : 1\norder : 1"
    cells, *monitors = tonic(
        4, extra, dt=0.05 * ms, order=2, dtype={"small": np.float32}, refractory="v < 0.1"
    )
    cells.small, cells.odd = 0.1, [True, False, True, True]
    cells.variables["order"].set_value([1, 2, 3, 4])
    cells.run_regularly("count += 1; odd = not odd; small *= 1.1", dt=1 * ms, when="after_groups", order=1)
    cells[1:3].run_regularly("v += ms/tau_trace/100")
    cells.run_regularly("v = 0").active = False
    if hasattr(cells, "run_at"):
        cells.run_at("count += 100", [2, 3.5] * ms)
    cells.set_event_schedule("spike", when="before_groups")
    cells.state_updater.when = "synapses"
    asleep, *more = tonic(2)
    asleep.active = False
    asleep.state_updater.active = True
    return [cells, asleep, *monitors, *more]


def synapses_onto_synapses():
    cells, *monitors = tonic()
    first = Synapses(cells, cells, "w : 1", on_pre="v += w")
    first.connect("i < j")
    first.run_regularly("w *= 0.99")
    second = Synapses(cells, first, on_pre="w_post += 0.02")
    second.connect(i=[0, 1], j=[2, 5])
    return [cells, first, second, *monitors]


@pytest.mark.parametrize(
    "objects",
    [
        plastic_synapses,
        linked_variables,
        links_to_subexpressions,
        links_that_read_links,
        randomness,
        clocks_and_schedules,
        synapses_onto_synapses,
    ],
)
def test_each_feature_comes_back_bit_for_bit(tmp_path, objects):
    network = Network(objects())
    if objects is clocks_and_schedules:
        network.schedule = ["start", "groups", "resets", "synapses", "thresholds", "end"]
    found = assert_rebuilds(network, tmp_path, {"tau_trace": 7 * ms})
    assert any(name.endswith(".count") and values.sum() > 3 for name, values in found.items())


def test_the_papers_network_comes_back(tmp_path):
    rng = np.random.default_rng(0)
    U, O, W_f = (rng.normal(0, 0.5, shape) for shape in ((5, 2), (2, 5), (5, 5)))
    built = paper_network(NIF, U=U, O=O, W_f=W_f, lower_threshold=-1, noise=0.1, monitors=True)
    built.namespace["stimulus"] = b2.TimedArray(rng.normal(size=(4, 2)), dt=5 * ms)
    assert assert_rebuilds(built.network, tmp_path, duration=20 * ms)["spikes.N"] > 3


@pytest.mark.parametrize(
    "value",
    [True, False, 3, np.int8(3), np.uint64(3), 2**40, 3.0, np.float32(0.1), np.array(2)],
    ids=repr,
)
def test_a_constant_keeps_its_type(tmp_path, value):
    use = "c and v > 1" if np.asarray(value).dtype == bool else "v > 1 + (7 // c)/70"
    network = Network(tonic(threshold=use, name="cells"))
    found = rebuilt(network, tmp_path, {"c": value})["cells"].namespace["c"]
    assert np.asarray(found).dtype == np.asarray(value).dtype
    assert_rebuilds(network, tmp_path, {"c": value}, 2 * ms)


def test_external_names_are_the_callers_by_default(tmp_path):
    tau = 3 * ms
    group = NeuronGroup(1, "dv/dt = -v/tau : 1", name="cells")
    copy = runpy.run_path(str(write_script(Network(group), tmp_path)))["build"]()
    assert copy["cells"].namespace == {"tau": tau}
    with pytest.raises(KeyError, match="NeuronGroup 'cells'.*tau"):
        write_script(Network(group), tmp_path, namespace={})


def test_a_network_that_has_run_goes_on_from_its_state(tmp_path):
    cells, spikes, _ = tonic(refractory=3 * ms, name="cells")
    network = Network(cells, spikes)
    network.run(2 * ms, namespace={})
    before = spikes.num_spikes
    with pytest.warns(UserWarning, match="has run for 2. ms"):
        copy = rebuilt(network, tmp_path)
    for each in (network, copy):
        each.run(8 * ms, namespace={})
    assert before > 0
    np.testing.assert_allclose(copy[spikes.name].t + 2 * ms, spikes.t[before:])


@pytest.mark.parametrize(
    "name", ["data", "network", "np", "class", "ms", "NeuronGroup", "_1", "float", "build"]
)
def test_names_that_python_or_the_script_uses_stay_text(tmp_path, name):
    cells, *monitors = tonic(name=name)
    cells.v = [0.1, 0.2, 0.3, 0.4]
    assert_rebuilds(Network(cells, *monitors), tmp_path, duration=2 * ms)


@pytest.mark.filterwarnings("ignore:The network has run")
def test_variables_may_have_the_names_of_brian2s_own_in_other_objects(tmp_path):
    names = ["delay", "j", "N_incoming", "N_outgoing", "lastupdate", "lastspike"]
    cells = NeuronGroup(2, "".join(f"{name} : 1\n" for name in names), name="cells")
    cells.set_states(dict.fromkeys(names, [1, 2]))
    network = Network(cells)
    network.run(0.1 * ms, namespace={})
    assert_same(rebuilt(network, tmp_path)["cells"].get_states(names), cells.get_states(names))


def test_poisson_inputs_keep_their_order_whatever_their_numbers(tmp_path):
    cells, *monitors = tonic()
    kicks = [b2.PoissonInput(cells, "v", 10, 1 * b2.kHz, f"{k}e-3*v") for k in range(20)]
    network = Network(cells, *monitors, kicks[8:])
    found = run_elsewhere(write_script(network, tmp_path, duration=2 * ms), "--seed", "3")
    b2.seed(3)
    network.run(2 * ms, namespace={})
    assert_same(found, recordings(network))


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    comment=st.text("'\"\\{}() x\té\u2028", max_size=12),
    value=st.floats(allow_nan=False),
    powers=st.lists(st.sampled_from([0, 0, 0, 1, -1, 2, -0.5]), min_size=7, max_size=7),
)
def test_strings_numbers_and_units_survive(tmp_path_factory, comment, value, powers):
    dim, reset = get_or_create_dimension(powers), f"x = c  # {comment}\nx += c"
    equations = b2.Equations([b2.equations.equations.SingleEquation("parameter", "x", dim)])
    group = NeuronGroup(1, equations, threshold="True", reset=reset, name="cells")
    folder = tmp_path_factory.mktemp("script")
    copy = rebuilt(Network(group), folder, {"c": b2.Quantity(value, dim=dim)})["cells"]
    assert copy.event_codes["spike"] == reset
    assert copy.variables["x"].dim == dim == b2.get_dimensions(copy.namespace["c"])
    assert float(copy.namespace["c"]) == value


def test_the_script_imports_only_brian2_numpy_and_the_standard_library(tmp_path):
    network, namespace = circuit()
    tree = ast.parse(write_script(network, tmp_path, namespace=namespace).read_text())
    modules = {node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
    modules |= {node.names[0].name for node in ast.walk(tree) if isinstance(node, ast.Import)}
    assert modules == {"argparse", "hashlib", "pathlib", "numpy", "brian2"}


def test_a_data_file_from_another_export_is_noticed(tmp_path):
    cells, *_ = tonic()
    for name in ("old", "new"):
        cells.v = "v + i"
        script = write_script(Network(cells), tmp_path, name=name)
    (tmp_path / "old.npz").replace(tmp_path / "new.npz")
    with pytest.raises(ValueError, match="not written together"):
        runpy.run_path(str(script))["build"]()


def test_a_damaged_data_file_is_noticed(tmp_path):
    cells, *_ = tonic(2000)
    cells.v = "i"
    script = write_script(Network(cells), tmp_path)
    data = bytearray(script.with_suffix(".npz").read_bytes())
    data[data.index(b"NUMPY") + 7] ^= 16  # the length of the array's header
    script.with_suffix(".npz").write_bytes(data)
    with pytest.raises(ValueError, match="damaged"):
        runpy.run_path(str(script))["build"]()


def own_function():
    function = b2.check_units(x=1, result=1)(lambda x: x)
    return NeuronGroup(1, "y = bend(i) : 1", namespace={"bend": function}, name="odd")


def own_run_method():
    class Odd(NeuronGroup):
        def run(self):
            self.v += 1

    return Odd(1, "v : 1", name="odd")


def own_variable():
    group = NeuronGroup(1, "v : 1", name="odd")
    group.variables.add_constant("extra", 3)
    return group


def link_to_outside():
    group = NeuronGroup(1, "v : 1 (linked)")
    group.add_attribute("kept")
    group.kept = NeuronGroup(1, "v : 1", name="odd")
    group.v = b2.linked_var(group.kept, "v")
    return group


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: b2.NetworkOperation(lambda: None, name="odd"), "no Python code"),
        (lambda: NeuronGroup(1, "v : 1", method=b2.ExplicitStateUpdater("x_new = x"), name="odd"), "method"),
        (own_function, "'bend'"),
        (own_run_method, "no Python code"),
        (own_variable, "'extra'"),
        (link_to_outside, "not in it"),
    ],
)
def test_what_cannot_be_written_is_refused_by_name(tmp_path, make, cause):
    with pytest.raises(UnsupportedModelError, match=f"'odd'.*{cause}"):
        write_script(Network(make()), tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"name": "net.py"}, ValueError),
        ({"duration": 5}, b2.DimensionMismatchError),
        ({"duration": -ms}, ValueError),
    ],
)
def test_bad_options_are_refused(tmp_path, options, error):
    with pytest.raises(error, match=next(iter(options))):
        write_script(Network(tonic()), tmp_path, **options)


def test_a_trained_constant_that_the_script_lacks_is_named(tmp_path):
    group = NeuronGroup(1, "dv/dt = (I - v)/tau : 1\nI : 1", method="exact")
    model = DifferentiableNetwork(Network(group), ["pulse", "tau"], namespace={"pulse": 1.0, "tau": ms})
    with pytest.warns(UserWarning, match="the trainable pulse, which only a protocol"):
        write_script(model, tmp_path)
