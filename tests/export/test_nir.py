"""NIR in both directions, against snnTorch, closed forms and the original network."""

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
pytestmark = pytest.mark.extras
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


@pytest.mark.parametrize("hidden", ["Leaky", "Synaptic", "RLeaky"])
def test_a_network_from_snntorch_gives_its_spikes(tmp_path, hidden):
    import nir
    import snntorch
    import torch
    from snntorch.export_nir import export_to_nir

    def layer(kind, size, **extra):
        beta = torch.linspace(0.7, 0.95, size)
        options = {"threshold": torch.full((size,), 0.6), "reset_mechanism": "zero", "init_hidden": True}
        return getattr(snntorch, kind)(beta=beta, **options, **extra)

    torch.manual_seed(0)
    extra = {
        "Leaky": {},
        "Synaptic": {"alpha": torch.full((8,), 0.6), "reset_delay": False},
        "RLeaky": {"linear_features": 8, "reset_delay": False},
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

    assert 30 < expected.sum() < 500
    np.testing.assert_array_equal(run_imported(from_nir(tmp_path / "net.nir", **UNITS), raster), expected)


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
    cells = NeuronGroup(4, equations + "\nk : 1", method="euler", name="cells", **options)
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
