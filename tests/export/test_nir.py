"""NIR in both directions, against snnTorch, closed forms and the original network."""

import functools
import tracemalloc
import warnings

import brian2 as b2
import numpy as np
import pytest
from brian2 import (
    Network,
    NeuronGroup,
    SpikeGeneratorGroup,
    SpikeMonitor,
    StateMonitor,
    Synapses,
    ms,
    mV,
    second,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from brian2_gradsyn.errors import UnsupportedModelError
from brian2_gradsyn.export import from_nir, to_nir

b2.prefs.codegen.target = "numpy"
pytestmark = [pytest.mark.extras, pytest.mark.filterwarnings("ignore:.*can give other spikes")]
DT = 0.1 * ms
UNITS = {"dt": DT, "time_unit": second}


def run_imported(imported, raster):
    """Return the output's spikes, [step, neuron], for input spikes [step, channel]."""
    steps, channels = np.nonzero(raster)
    (source,), (output,) = imported.inputs.values(), imported.outputs.values()
    source.set_spikes(channels, steps * DT)
    monitor = SpikeMonitor(output)
    imported.network.add(monitor)
    imported.network.run(len(raster) * DT, namespace={})
    spikes = np.zeros((len(raster), len(output)))
    spikes[np.rint(monitor.t / DT).astype(int), monitor.i[:]] = 1
    return spikes


@pytest.mark.parametrize("reset", ["constant", "subtract_snntorch_no_delay", "subtract_next_step"])
@pytest.mark.parametrize("hidden", ["Leaky", "Synaptic", "RLeaky"])
def test_a_network_from_snntorch_gives_its_spikes(tmp_path, hidden, reset):
    import nir
    import snntorch
    import torch
    from snntorch.export_nir import export_to_nir

    def layer(kind, size, **extra):
        beta = torch.linspace(0.7, 0.95, size)
        options = {"threshold": torch.full((size,), 0.6), "init_hidden": True}
        options["reset_mechanism"] = "zero" if reset == "constant" else "subtract"
        options["reset_delay"] = reset == "subtract_next_step"
        return getattr(snntorch, kind)(beta=beta, **options, **extra)

    torch.manual_seed(0)
    extra = {
        "Leaky": {},
        "Synaptic": {"alpha": torch.full((8,), 0.6)},
        "RLeaky": {"linear_features": 8},
    }[hidden]
    layers = [
        torch.nn.Linear(5, 8),
        layer(hidden, 8, **extra),
        torch.nn.Linear(8, 3, bias=False),
        layer("Leaky", 3),
    ]
    layers[2].weight.data += 0.35
    module = torch.nn.Sequential(*layers)
    raster = np.random.default_rng(0).random((200, 5)) < 0.3
    with torch.no_grad():
        expected = np.array([module(torch.tensor(row[None]).float())[0].numpy() for row in raster])
    nir.write(tmp_path / "net.nir", export_to_nir(module, torch.zeros(1, 5), ignore_dims=[0]))

    assert 30 < expected.sum() < 590
    imported = from_nir(tmp_path / "net.nir", reset=reset, **UNITS)
    np.testing.assert_array_equal(run_imported(imported, raster), expected)


def test_a_convolutional_network_from_snntorch_gives_its_spikes(tmp_path):
    import nir
    import snntorch
    import torch
    from snntorch.export_nir import export_to_nir

    def layer(*shape):
        return snntorch.Leaky(torch.full(shape, 0.9), torch.full(shape, 0.5), init_hidden=True)

    torch.manual_seed(1)
    module = torch.nn.Sequential(
        *(torch.nn.Conv2d(2, 3, 3, stride=2, padding=1), layer(3, 6, 4)),
        *(torch.nn.AvgPool2d(2), torch.nn.Conv2d(3, 4, 2), layer(4, 2, 1)),
        *(torch.nn.Flatten(), torch.nn.Linear(8, 3), layer(3)),
    )
    raster = np.random.default_rng(0).random((100, 2, 11, 8)) < 0.3
    with torch.no_grad():
        expected = np.array([module(torch.tensor(frame[None]).float())[0].numpy() for frame in raster])
    nir.write(tmp_path / "net.nir", export_to_nir(module, torch.zeros(1, 2, 11, 8), ignore_dims=[0]))

    assert 20 < expected.sum() < 200
    imported = from_nir(tmp_path / "net.nir", reset="subtract_next_step", **UNITS)
    np.testing.assert_array_equal(run_imported(imported, raster.reshape(100, -1)), expected)


def test_reset_by_subtraction_keeps_the_charge():
    import nir

    # Each input is worth 2.6 spikes: 13 in all, of which the last would need a voltage above the threshold.
    graph = chain(
        nir.Linear(np.array([[1.3], [0.7]])), nir.IF(np.ones(2), np.full(2, 0.51), np.full(2, 0.01))
    )
    raster = np.arange(25)[:, None] % 5 == 0
    for reset, counts in (({"if": "subtract"}, [12, 6]), ({}, [5, 5])):
        imported = from_nir(graph, dt=DT, time_unit=DT, reset=reset)
        assert run_imported(imported, raster).sum(0).tolist() == counts


def unchecked(shape, *nodes):
    """An input of this shape, the nodes, and integrators that take their number from what they are sent."""
    import nir

    nodes = {"input": nir.Input(np.array(shape)), **{f"node{k}": node for k, node in enumerate(nodes)}}
    nodes["cells"] = nir.I(np.array(1.0))
    return nir.NIRGraph(nodes, list(zip(nodes, list(nodes)[1:], strict=False)), type_check=False)


@st.composite
def windows(draw):
    """A shape, a node, and PyTorch's function for it."""
    import nir
    import torch
    from torch.nn import functional

    def integers(count, low, high):
        return tuple(draw(st.integers(low, high)) for _ in range(count))

    name = draw(st.sampled_from(["Conv1d", "Conv2d", "Conv2d", "SumPool2d", "AvgPool2d"]))
    rank, (groups, pre, post) = int(name[-2]), integers(3, 1, 2)
    image, kernel, stride = integers(rank, 7, 9), integers(rank, 1, 4), integers(rank, 1, 3)
    if "Pool" in name:
        padding = tuple(draw(st.integers(0, length // 2)) for length in kernel)
        options = {"kernel_size": kernel, "stride": stride, "padding": padding}
        divisor = 1 if name == "SumPool2d" else None
        function = functools.partial(functional.avg_pool2d, divisor_override=divisor, **options)
        return (pre, *image), getattr(nir, name)(**options), function
    padding = draw(st.sampled_from(["same", "valid", integers(rank, 0, 3), *integers(1, 0, 2)]))
    stride = 1 if padding == "same" else stride
    options = {"stride": stride, "padding": padding, "dilation": integers(rank, 1, 2), "groups": groups}
    rng = np.random.default_rng(0)
    weight, bias = rng.integers(-2, 3, (groups * post, pre, *kernel)) / 4, rng.normal(size=groups * post)
    function = getattr(functional, name.lower())
    function = functools.partial(function, weight=torch.tensor(weight), bias=torch.tensor(bias), **options)
    return (groups * pre, *image), getattr(nir, name)(None, weight, bias=bias, **options), function


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.data())
def test_convolution_and_pooling_are_pytorchs(data):
    import torch

    shape, node, function = data.draw(windows())
    imported = from_nir(unchecked(shape, node), **UNITS)
    synapses, image = imported.synapses["input", "cells"], np.random.default_rng(1).normal(size=shape)
    found = imported.groups["cells"].bias[:].copy()
    np.add.at(found, synapses.j[:], synapses.w[:] * image.ravel()[synapses.i[:]])
    np.testing.assert_allclose(found, function(torch.tensor(image[None])).numpy().ravel(), atol=1e-12)


@pytest.mark.parametrize(
    ("shape", "nodes"),
    [
        ((6400,), lambda nir: [nir.Linear(np.ones((2, 6400)))]),
        ((6400,), lambda nir: [nir.Scale(np.ones(6400)), nir.Delay(np.arange(6400) * 1e-4)]),
        ((1, 80, 80), lambda nir: [nir.Conv2d(None, np.ones((1, 1, 2, 2)), 1, 0, 1, 1, np.zeros(1))]),
        ((1600, 2, 2), lambda nir: [nir.SumPool2d(2, 2, 0), nir.Flatten(None)]),
    ],
    ids=["wide", "delays", "convolution", "pooling"],
)
def test_import_needs_memory_in_step_with_the_synapses(shape, nodes):
    import nir

    graph = unchecked(shape, *nodes(nir))
    from_nir(unchecked((1,)), **UNITS)  # Brian2 loads its templates.
    tracemalloc.start()
    try:
        count = len(from_nir(graph, **UNITS).synapses["input", "cells"])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert count >= 6400 and peak < 2e6 + 300 * count  # One dense matrix would take 80 MB or more.


def test_a_long_graph_with_many_paths_is_imported():
    import nir

    graph, last = unchecked((1,)), "input"
    graph.edges.clear()
    for k in range(600):
        graph.nodes |= {
            f"{side}{k}": nir.Scale(np.array([x])) for side, x in zip("abc", (1, 1, 0.5), strict=True)
        }
        graph.edges += [(last, f"a{k}"), (last, f"b{k}"), (f"a{k}", f"c{k}"), (f"b{k}", f"c{k}")]
        last = f"c{k}"
    graph.edges.append((last, "cells"))
    assert from_nir(graph, **UNITS).synapses["input", "cells"].w[:].tolist() == [1]


def test_a_file_with_rockpools_axes_is_read(tmp_path):
    import nir

    graph = chain(nir.Linear(np.ones((3, 2))), nir.I(np.ones(3)))
    graph.nodes["output"] = nir.Output(np.array([1, 1, 3]))
    nir.write(tmp_path / "net.nir", graph)
    assert len(from_nir(tmp_path / "net.nir", **UNITS).outputs["output"]) == 3
    graph.nodes["output"] = nir.Output(np.array([2, 3]))
    nir.write(tmp_path / "net.nir", graph)
    with pytest.raises(ValueError, match="'output' takes 6 values, but 'i' sends 3"):
        from_nir(tmp_path / "net.nir", **UNITS)


@pytest.mark.parametrize("same_step", [True, False])
@pytest.mark.parametrize("tau_syn", [5e-4, 1e-4])
def test_an_imported_graph_is_exported_as_it_was(same_step, tau_syn):
    import nir

    one, bias = np.ones(2), np.array([0.1, -0.2])
    cells = nir.CubaLIF(tau_syn * one, 1e-3 * one, 3 * one, 0.25 * one, one, w_in=tau_syn / 1e-4)
    graph = chain(nir.Affine(np.eye(2), bias), cells)
    graph.nodes["back"] = nir.Linear(np.ones((2, 2)))
    graph.edges += [("cubalif", "back"), ("back", "cubalif")]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", UserWarning)
        nodes = to_nir(from_nir(graph, same_step=same_step, **UNITS).network, **UNITS).nodes
    assert any("other spikes" in str(each.message) for each in said) != same_step
    for field in ("tau_syn", "tau_mem", "r", "v_leak", "v_threshold", "w_in"):
        np.testing.assert_allclose(getattr(nodes["nir_cubalif"], field), getattr(cells, field), err_msg=field)
    np.testing.assert_allclose(sum(getattr(node, "bias", 0) for node in nodes.values()), bias)


def spikes_of(network, group):
    network.add(monitor := SpikeMonitor(group))
    network.run(30 * ms, namespace={})
    return list(zip(monitor.i[:], monitor.t_[:], strict=True))


@pytest.mark.parametrize(
    ("equations", "effect"),
    [
        ("dv/dt = -v/(k*ms) : 1", "v += w"),
        ("dv/dt = (I - v)/(k*ms) : 1\ndI/dt = (0.3 - I)/(3*ms) : 1", "I += w"),
    ],
)
def test_a_round_trip_says_what_differs_and_its_remedy_gives_the_same_spikes(tmp_path, equations, effect):
    import nir

    network = two_layers(equations, effect, method=("exact", "euler"), **FIRE)
    advice = r"other spikes.*schedule.*\(same_step=False\).*method=\{'cells': 'exact'\}"
    with pytest.warns(UserWarning, match=advice):
        nir.write(tmp_path / "net.nir", to_nir(network, **UNITS))
    with pytest.warns(UserWarning, match=advice + ".*dt is 100. us, not 1. ms"):
        from_nir(tmp_path / "net.nir", dt=ms, time_unit=second, spike_area=DT)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*other spikes")
        imported = from_nir(tmp_path / "net.nir", same_step=False, method={"cells": "exact"}, **UNITS)
    imported.inputs["source"].set_spikes(network["source"].neuron_index[:], network["source"].spike_time[:])
    expected = spikes_of(network, network["cells"])
    assert len(expected) > 20 and spikes_of(imported.network, imported.groups["cells"]) == expected


def test_a_schedule_of_its_own_and_an_inclusive_threshold_are_named():
    network = two_layers(LIF, "v += w", threshold="v >= 1", reset="v = 0")
    network.schedule = ["start", "groups", "thresholds", "resets", "synapses", "end"]
    with pytest.warns(UserWarning, match=r"schedule is one of its own.*\['cells'\] spike at the threshold"):
        to_nir(network, **UNITS)


def test_faults_of_a_graph_or_of_the_options_are_named():
    import nir

    def convolution(kernel=2, stride=1, padding=0, groups=1):
        return nir.Conv2d(None, np.ones((3, 1, kernel, kernel)), stride, padding, 1, groups, np.zeros(3))

    one = np.ones(1)
    dangling, loop = unchecked((1,)), unchecked((1,), nir.Scale(one))
    dangling.edges.append(("input", "nowhere"))
    loop.edges.append(("node0", "node0"))
    for graph, options, cause in [
        (dangling, {}, "'nowhere', but there is no such node"),
        (loop, {}, "'node0'.*loop without a neuron"),
        (unchecked((2, 4, 4), convolution()), {}, "'node0' takes 16 values, but 'input' sends 32"),
        (unchecked((16,), convolution()), {}, "'node0'.*shape of its input"),
        (unchecked((1, 4, 4), convolution(kernel=5)), {}, "'node0'.*kernel is larger"),
        (unchecked((1, 4, 4), convolution(stride=0)), {}, "'node0'.*'stride'"),
        (unchecked((1, 4, 4), convolution(stride=2, padding="same")), {}, "'node0'.*'same'"),
        (unchecked((2, 4, 4), convolution(groups=2)), {}, "'node0'.*2 groups"),
        (unchecked((1,)), {"reset": "zero"}, "reset must be one of"),
        (unchecked((1,)), {"reset": {"cell": "subtract"}}, r"'cell'.*\['cells'\]"),
        (chain(nir.CubaLI(one, one, one, one)), {"method": "exact"}, "'cubali' has equal time constants"),
    ]:
        with pytest.raises((ValueError, UnsupportedModelError), match=cause):
            from_nir(graph, **options, **UNITS)


def test_snntorch_runs_an_exported_network():
    import torch
    from snntorch.import_nir import import_from_nir

    rng = np.random.default_rng(0)
    source = SpikeGeneratorGroup(4, [], [] * ms)
    cells = NeuronGroup(3, "dx/dt = -x/(2*ms) : 1", threshold="x > 1", reset="x = 0")
    synapses = Synapses(source, cells, "w : 1", on_pre="x += w")
    synapses.connect()
    synapses.w = rng.uniform(0, 0.4, 12)
    graph, raster = to_nir(Network(source, cells, synapses), **UNITS), rng.random((100, 4)) < 0.2

    module = import_from_nir(graph)
    with torch.no_grad():
        found = np.array([module(torch.tensor(row[None]).float())[0][0].numpy() for row in raster])
    x, expected = np.zeros(3), []
    for row in raster:
        x = 0.95 * x + row @ synapses.w[:].reshape(4, 3)
        expected.append(x > 1)
        x[x > 1] = 0
    assert np.sum(expected) > 10
    np.testing.assert_array_equal(found, expected)


def two_layers(equations, effect, **options):
    rng = np.random.default_rng(1)
    steps, channels = np.nonzero(rng.random((300, 3)) < 0.05)
    source = SpikeGeneratorGroup(3, channels, steps * DT, name="source")
    cells = NeuronGroup(4, equations + "\nk : 1", name="cells", **{"method": "euler"} | options)
    cells.k = [1, 1.2, 1.4, 1.6]
    feed = Synapses(source, cells, "w : 1", on_pre=effect, name="feed")
    feed.connect(n=2)
    feed.w, feed.delay = rng.uniform(0, 1, 24), rng.choice([0, 0.32, 1], 24) * ms
    return Network(source, cells, feed)


SPIKES = {"threshold": "u > -55*mV", "reset": "u = -72*mV"}
CURRENT = """du/dt = (leak + J)/(k*100*pF) : volt
             leak = 10*nS*(-65*mV - u) : amp
             dJ/dt = (20*pA - J)/(k*3*ms) : amp"""


@pytest.mark.parametrize(
    ("kind", "equations", "effect", "options"),
    [
        ("LIF", "du/dt = -(u + 60*mV)/(exp(k)*3*ms) : volt", "u += 6*mV*w", SPIKES),
        ("LI", "du/dt = -u/(k*5*ms) : volt", "u_post = u_post + w*mV/k_post", {}),
        ("IF", "du/dt = k*0.1*mV/ms : volt", "u += 7*mV*w; u -= mV", SPIKES | {"threshold": "-110*mV < 2*u"}),
        ("I", "du/dt = 0*mV/ms : volt", "u -= clip(w, 0, 0.5)*mV*int(i < 2)", {}),
        ("CubaLIF", CURRENT, "J += w*400*pA", SPIKES),
        ("CubaLI", CURRENT, "J += w*400*pA", {}),
    ],
)
def test_each_neuron_is_recognised_and_comes_back(tmp_path, kind, equations, effect, options):
    import nir

    network = two_layers(equations, effect, **options)
    cells, units = network["cells"], {"dt": DT, "time_unit": ms, "spike_area": ms}
    cells.u = start = np.array([-70, -68, -66, -64]) * mV
    if options:
        back = Synapses(cells[:2], cells[1:], "w : 1", on_pre=effect, delay=0.5 * ms)
        back.connect()
        back.w = 0.3
        network.add(back)
    nir.write(tmp_path / "net.nir", to_nir(network, **units))
    assert type(nir.read(tmp_path / "net.nir").nodes["cells"]).__name__ == kind

    imported = from_nir(tmp_path / "net.nir", same_step=False, **units)
    imported.inputs["source"].set_spikes(network["source"].neuron_index[:], network["source"].spike_time[:])
    traces = (
        StateMonitor(cells, "u", record=True),
        StateMonitor(imported.outputs["cells_output"], "v", record=True),
    )
    for each, trace in zip((network, imported.network), traces, strict=True):
        each.add(trace)
        each.run(30 * ms, namespace={})
    assert not options or (np.diff(traces[0].u) < -10 * mV).sum() > 2
    np.testing.assert_allclose(traces[1].v, (traces[0].u - start[:, None]) / b2.volt, atol=1e-12)


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(st.floats(1e-3, 1), st.floats(1e-4, 1), st.floats(1e-3, 0.1), st.floats(-2, 2))
def test_the_graph_obeys_nirs_equations_in_any_units(unit, area, tau, jump):
    network = two_layers(f"dv/dt = (0.5 - v)/({tau}*second) : 1", f"v += {jump}")
    network["feed"].delay = 2 * ms
    nodes = to_nir(network, dt=DT, time_unit=unit * second, spike_area=area * second).nodes
    node = nodes["cells"]
    np.testing.assert_allclose(node.tau * unit, tau)
    np.testing.assert_allclose(node.v_leak, 0.5)
    np.testing.assert_allclose(nodes["feed_delay"].delay * unit, 2e-3)
    # tau dv/dt = r w spike, integrated over one spike; each pair of neurons has two synapses.
    np.testing.assert_allclose(
        (node.r / node.tau)[:, None] * nodes["feed"].weight * area / unit, 2 * jump, atol=1e-12
    )


def chain(*nodes):
    import nir

    return nir.NIRGraph.from_list(*nodes)


def test_connections_in_a_row_and_subgraphs_are_composed():
    import nir

    first, second_ = np.array([[1.0, 2], [3, 4]]), np.array([[10.0, 1]])
    inner = chain(
        nir.Affine(first, np.array([1.0, 0])), nir.Delay(np.array([1.0, 3])), nir.Scale(np.array([1.0, 2]))
    )
    graph = chain(inner, nir.Linear(second_), nir.I(np.array([0.5])))
    imported = from_nir(graph, dt=DT, time_unit=ms, spike_area=ms)
    imported.inputs["input"].set_spikes([1], [0] * ms)
    trace = StateMonitor(imported.outputs["output"], "v", record=0, when="end")
    imported.network.add(trace)
    imported.network.run(4 * ms, namespace={})
    t = np.arange(40) / 10
    np.testing.assert_allclose(trace.v[0], 0.5 * (10 * (t + 0.1) + 20 * (t >= 1) + 8 * (t >= 3)))


LIF, FIRE = "dv/dt = -v/ms : 1", {"threshold": "v > 1", "reset": "v = 0"}


@pytest.mark.parametrize(
    ("equations", "effect", "options", "cause"),
    [
        ("dv/dt = v**2/ms : 1", "v += w", {}, "'cells'.*not linear"),
        ("dv/dt = -g*v/ms : 1\ndg/dt = -g/ms : 1", "g += w", {}, "'cells'.*not linear"),
        ("dv/dt = -a/ms : 1\nda/dt = v/ms : 1", "v += w", {}, r"'cells'.*\['a', 'v'\]"),
        ("dv/dt = v/ms : 1", "v += w", {}, "'cells'.*positive time constant"),
        ("dv/dt = (sin(t/ms) - v)/ms : 1", "v += w", {}, "'cells'.*depends on 't'"),
        ("dv/dt = xi/sqrt(ms) : 1", "v += w", {}, "'cells'.*noise"),
        ("dv/dt = table(t)/ms : 1", "v += w", {}, "'cells'.*'table'"),
        (LIF, "v += w", FIRE | {"refractory": ms}, "'cells'.*refractory"),
        (LIF, "v += w", FIRE | {"reset": "v -= 1"}, "'cells'.*reset 'v -= 1'"),
        (LIF, "v += w", FIRE | {"reset": "v = v - 1"}, "'cells'.*reset 'v = v - 1'"),
        (LIF, "v += w", FIRE | {"reset": "v = 0; k += 1"}, "'cells'.*reset"),
        (LIF, "v += w", FIRE | {"threshold": "v < -1"}, "'cells'.*threshold"),
        (LIF, "v += w", {"events": {"low": "v < 0"}}, "'cells'.*'low'"),
        (LIF, "v += w*(1 - v)", {}, "'feed'.*depends on 'v'"),
        (LIF, "v += w*(rand() - rand())", {}, "'feed'.*'rand'"),
        (LIF, "v += w; w *= 0.9", {}, "'feed'.*only add a constant"),
        ("dv/dt = (I - v)/ms : 1\ndI/dt = -I/ms : 1", "v += w", {}, "'feed'.*constant to 'I'"),
    ],
)
def test_what_nir_cannot_hold_is_refused_by_name(equations, effect, options, cause):
    namespace = {"table": b2.TimedArray([1.0], dt=ms)}
    with pytest.raises(UnsupportedModelError, match=cause):
        to_nir(two_layers(equations, effect, **options), namespace=namespace, **UNITS)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda net: net["cells"].run_regularly("k += 1"), r"run_regularly.*k \+= 1"),
        (lambda net: net.add(b2.PoissonInput(net["cells"], "v", 1, b2.Hz, 1)), "PoissonInput"),
        (lambda net: net.add(Synapses(net["cells"], net["cells"], "k_post = v_pre : 1 (summed)")), "summed"),
        (lambda net: net.add(Synapses(net["cells"], net["cells"], on_post="v += 1")), "postsynaptic"),
        (lambda net: net.add(NeuronGroup(1, LIF, name="alone")), "'alone'.*Input"),
        (lambda net: setattr(net["feed"], "active", False), "'feed'.*inactive"),
    ],
)
def test_other_objects_are_never_dropped(change, cause):
    network = two_layers(LIF, "v += w", **FIRE)
    change(network)
    with pytest.raises(UnsupportedModelError, match=cause):
        to_nir(network, **UNITS)


def test_what_cannot_be_imported_is_refused_by_name():
    import nir

    one, weight = np.ones(2), np.ones((2, 2))
    for graph, cause in [
        (chain(nir.Linear(weight), nir.Threshold(one)), "'threshold'.*none of"),
        (chain(nir.LI(one, one, one), nir.Linear(weight), nir.I(one)), "'li'.*sends a voltage"),
        (chain(nir.IF(one, one, 0 * one), nir.Linear(weight)), "'output'.*shows 'linear'"),
    ]:
        with pytest.raises(UnsupportedModelError, match=cause):
            from_nir(graph, **UNITS)
    with pytest.raises(ValueError, match="'li'.*'tau'.*not positive"):
        from_nir(chain(nir.LI(0 * one, one, one)), **UNITS)


def test_units_are_explicit_and_checked():
    network = two_layers(LIF, "v += w")
    with pytest.raises(b2.DimensionMismatchError, match="time_unit"):
        to_nir(network, dt=DT, time_unit=1)
    with pytest.raises(ValueError, match="dt must be a positive time"):
        to_nir(network, dt=0 * ms, time_unit=ms)
    with pytest.raises(ValueError, match="exported with a time_unit of 1. s"):
        from_nir(to_nir(network, **UNITS), dt=DT, time_unit=ms)
