"""A model follows its Brian2 objects, and leaves them and the process as they were."""

import gc
import logging
import multiprocessing
import os
import pickle
import random
import signal
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import brian2 as b2
import numpy as np
import psutil
import pytest
from brian2 import Network, NeuronGroup, SpikeMonitor, StateMonitor, Synapses, ms, second
from oracles import assert_same_as_brian2

from brian2_gradsyn import DifferentiableNetwork, IntegralLoss
from brian2_gradsyn._build.compiler import Compiler
from brian2_gradsyn._runtime import engine


def make(tau=10 * ms, **options):
    equations = "dv/dt = (drive + g - v)/tau : 1 (unless refractory)\ndg/dt = -g/(5*ms) : 1\ndrive : 1"
    cells = NeuronGroup(5, equations, threshold="v > 1", reset="v = 0", refractory=2 * ms, method="euler")
    cells.drive = "1.5 + 0.3*i"
    links = Synapses(cells, cells, "w : 1", on_pre="g += w", delay=3 * ms)
    links.connect(j="(i + 1) % 5")
    links.w = 0.3
    trace, spikes = StateMonitor(cells, ["v", "g"], True), SpikeMonitor(cells)
    network, names = Network(cells, links, trace, spikes), {"tau": tau}
    model = DifferentiableNetwork(network, [links.w, "tau"], namespace=names, **options)
    return SimpleNamespace(**locals(), loss=IntegralLoss(cells, "v**2"))


def gradient(net, inputs=None, duration=30 * ms):
    value, found = net.model.gradient(net.loss, duration, inputs)
    return np.r_[float(value), np.asarray(found[net.links.w]), float(found["tau"])]


def test_no_trial_leaks_into_the_next():
    net = make(threads=1)
    starts = np.random.default_rng(0).uniform(0, 0.9, (3, 5))
    together = net.model.run(25 * ms, {net.cells.v: starts})
    for k in range(3):
        alone = net.model.run(25 * ms, {net.cells.v: starts[k : k + 1]})
        np.testing.assert_array_equal(alone[net.trace].g[0], together[net.trace].g[k])
        np.testing.assert_array_equal(
            alone[net.spikes].t_, together[net.spikes].t_[together[net.spikes].trial == k]
        )
    mean = np.mean([gradient(net, {net.cells.v: start[None]}) for start in starts], 0)
    np.testing.assert_allclose(gradient(net, {net.cells.v: starts}), mean, rtol=1e-12)


def test_it_follows_runs_restores_dt_and_new_synapses():
    net = make()
    net.network.store()
    first = gradient(net)
    assert_same_as_brian2(net.model, 12 * ms)
    assert not np.allclose(gradient(net), first)
    net.network.restore()
    np.testing.assert_array_equal(gradient(net), first)
    assert_same_as_brian2(net.model, 12 * ms)
    b2.defaultclock.dt = 0.05 * ms
    assert_same_as_brian2(net.model, 10 * ms)
    net.links.connect(i=[4, 0], j=[2, 3])
    net.links.w = 0.2
    assert_same_as_brian2(net.model, 20 * ms)
    assert len(gradient(net)) == len(first) + 2
    net.links.active = False
    assert_same_as_brian2(net.model, 10 * ms)


def test_values_change_with_no_new_build(monkeypatch):
    net = make()
    seen = [gradient(net)]
    monkeypatch.setattr(engine, "Built", lambda *_: pytest.fail("It generated code anew."))
    net.links.w = 0.1
    seen.append(gradient(net))
    net.names["tau"] = 8 * ms
    seen.append(gradient(net))
    net.model.active_zone = {net.cells: 0}
    seen.append(gradient(net))
    net.links.delay = 20 * ms
    net.loss = IntegralLoss(net.cells, "v**2")
    seen += [gradient(net), gradient(net, {net.cells.v: np.full((7, 5), 0.5)}, 40 * ms)]
    assert len({x[0] for x in seen}) == len(seen)


def test_a_cell_that_is_run_again_finds_its_library(monkeypatch):
    first = make()
    expected = gradient(first)
    monkeypatch.setattr(Compiler, "compile", lambda *_: pytest.fail("It compiled."))
    again = make()
    assert again.cells.name != first.cells.name
    np.testing.assert_array_equal(gradient(again), expected)
    assert "state update" in again.model.generated_code(again.loss).read_text()
    assert "adjoint of" in again.model.step_program(again.loss)


def test_objects_and_process_are_left_as_they_were():
    net = make(dtype=np.float32)

    def snapshot():
        values = [
            np.array(x).tolist()
            for group in (net.cells, net.links)
            for x in group.get_states(units=False).values()
        ]
        process = (
            b2.get_device(),
            dict(b2.prefs),
            os.getcwd(),
            random.getstate(),
            np.random.get_state()[1].tolist(),
        )
        denormal = np.float32(1e-38) / np.float32(100)
        return (
            values,
            net.network.t_,
            len(net.trace.t),
            process,
            np.geterr(),
            denormal,
            threading.active_count() > 9,
        )

    before = snapshot()
    gradient(net)
    net.model.run(5 * ms, spikes="brian2")
    assert snapshot() == before and before[-2] > 0


def test_names_and_objects_come_from_the_calling_code():
    tau = 10 * ms
    cells = NeuronGroup(1, "dv/dt = (1 - v)/tau : 1", method="exact")
    trace = StateMonitor(cells, "v", True)
    model = DifferentiableNetwork(trainable=["tau"])
    tau = 4 * ms
    expected = 1 - np.exp(-np.arange(50) * 0.1 * ms / tau)
    np.testing.assert_allclose(model.run(5 * ms)[trace].v[0, 0], expected, atol=1e-12)
    model.parameters[0].set(0.002)
    b2.run(5 * ms)
    np.testing.assert_allclose(trace.v[0], 1 - np.exp(-np.arange(50) / 20), atol=1e-12)
    np.testing.assert_allclose(model.run(1 * ms)[trace].t_[0], 0.005)


def test_models_side_by_side_and_on_threads():
    nets = [make(), make(tau=6 * ms)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(gradient, nets * 8))
    expected = [gradient(net) for net in nets]
    np.testing.assert_array_equal(found, expected * 8)
    assert expected[0][0] != expected[1][0]


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_can_use_the_model():
    net, context = make(threads=2), multiprocessing.get_context("fork")
    batch = {net.cells.v: np.zeros((4, 5))}
    expected, queue = gradient(net, batch), context.Queue()
    child = context.Process(target=lambda: queue.put(gradient(net, batch)))
    child.start()
    np.testing.assert_array_equal(queue.get(timeout=60), expected)
    child.join()


def test_dropped_models_leave_nothing_behind(caplog):
    # Otherwise pytest keeps the generated code that Brian2 logs.
    caplog.set_level(logging.WARNING, logger="brian2")
    net, process, models = make(), psutil.Process(), []

    def use_and_drop(count):
        for _ in range(count):
            net.model = DifferentiableNetwork(net.network, [net.links.w, "tau"], namespace=net.names)
            gradient(net, duration=2 * second)  # leaves a tape of several megabytes
            models.append(weakref.ref(net.model._engine))
        net.model = None
        gc.collect()
        return process.memory_info().rss, process.num_fds(), len(process.memory_maps())

    # The allocator takes more memory now and then. A leak takes some in every round.
    memory, files, maps = np.median(np.diff([use_and_drop(10) for _ in range(10)], axis=0), axis=0)
    assert not any(model() for model in models)
    assert memory < 5e6 and files <= 0 and maps <= 0


def test_a_model_refuses_to_be_pickled():
    with pytest.raises(TypeError, match="save_parameters"):
        pickle.dumps(make().model)


def test_ctrl_c_stops_the_kernel(ctrl_c):
    net = make()
    expected = gradient(net)
    timer = threading.Timer(0.3, signal.pthread_kill, (threading.main_thread().ident, signal.SIGINT))
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        # Hours of work, if the kernel were to go on.
        net.model.loss(net.loss, 2e5 * second, {net.cells.v: np.zeros((1000, 5))})
    np.testing.assert_array_equal(gradient(net), expected)
