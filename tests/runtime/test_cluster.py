"""Trials on a real local cluster of worker processes."""

import os
import signal
import threading

import numpy as np
import pytest
from brian2 import NeuronGroup, ms
from distributed import Client, LocalCluster
from zoo import NOISY

from brian2_gradsyn import train

pytestmark = [pytest.mark.extras, pytest.mark.filterwarnings("ignore::brian2_gradsyn.GradientWarning")]


@pytest.fixture(scope="module")
def client():
    options = dict(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def values(model):
    return np.concatenate([np.ravel(parameter.get()) for parameter in model.parameters])


def test_a_cluster_gives_the_gradient_of_one_process(client):
    case, durations = NOISY["poisson_inputs"](), np.linspace(10, 30, 5) * ms
    here, there = (case.model.gradient(case.loss, durations, seed=2, client=c) for c in (None, client))
    np.testing.assert_allclose(float(there[0]), float(here[0]), rtol=1e-12)
    for parameter in case.model.parameters:
        np.testing.assert_allclose(
            np.asarray(there[1][parameter]), np.asarray(here[1][parameter]), rtol=1e-10
        )


def test_a_fault_on_a_worker_is_located(client):
    case = NOISY["poisson_inputs"]()
    cells = next(obj for obj in case.model.network.objects if isinstance(obj, NeuronGroup))
    drives = np.ones((4, 5))
    drives[3, 1] = -1.7e308
    with pytest.raises(FloatingPointError, match="trial 3"):
        case.model.gradient(case.loss, 20 * ms, {cells.drive: drives}, client=client)


def test_a_client_that_cannot_work_is_named():
    case = NOISY["poisson_inputs"]()
    options = dict(n_workers=0, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with LocalCluster(**options) as cluster:
        with Client(cluster, set_as_default=False) as idle:
            with pytest.raises(RuntimeError, match="no workers.*scale"):
                case.model.gradient(case.loss, 1 * ms, client=idle)
            cluster.adapt(minimum=0, maximum=1, interval="50ms")
            with pytest.warns(UserWarning, match="no workers yet"):
                there = case.model.gradient(case.loss, 5 * ms, seed=1, client=idle)[0]
            assert float(there) == pytest.approx(float(case.model.loss(case.loss, 5 * ms, seed=1)))
        with pytest.raises(RuntimeError, match="closed"):
            case.model.gradient(case.loss, 1 * ms, client=idle)


def test_training_loses_nothing_when_a_worker_is_killed(client):
    settings = dict(duration=np.full(4, 3000) * ms, steps=8, seed=0, progress=False)
    alone, shared = NOISY["poisson_inputs"](), NOISY["poisson_inputs"]()
    start = values(alone.model)
    train(alone.model, alone.loss, **settings)
    workers, calls = set(client.run(os.getpid).values()), []

    def kill_one(history):
        calls.append(history)
        if len(calls) == 3:
            threading.Timer(0.02, os.kill, (min(workers), signal.SIGKILL)).start()

    train(shared.model, shared.loss, client=client, callbacks=[kill_one], **settings)
    assert min(workers) not in client.run(os.getpid, on_error="ignore").values()
    assert not np.allclose(values(alone.model), start)
    np.testing.assert_allclose(values(shared.model), values(alone.model), rtol=1e-7)
