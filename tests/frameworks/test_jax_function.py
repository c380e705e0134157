"""A Brian2 network as a function, with the real JAX and Optax."""

import subprocess
import sys

import numpy as np
import pytest
from brian2 import ms, mV
from layer_for_adapters import DURATION, STEPS, as_batch, data, layer

pytestmark = pytest.mark.extras


@pytest.fixture(scope="module")
def jax():
    import jax

    return jax


def function_of(built, settings):
    from brian2_gradsyn.jax import NetworkFunction

    return NetworkFunction(built.model, DURATION, **settings)


def test_traces_and_spike_trains_match_differences_under_jit(jax):
    from jax.test_util import check_grads

    built = layer()
    network = function_of(built, built.recording)

    @jax.jit
    def outputs(parameters, current, start):
        trace, spikes = network(parameters, current, start, key=jax.random.key(1))
        return trace, spikes @ np.linspace(1, 0, STEPS)

    # Older versions of JAX have it among their experimental parts.
    with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64():
        check_grads(
            outputs, (network.read(), *data()[:2]), order=1, modes=["rev"], eps=1e-7, atol=1e-6, rtol=1e-5
        )


def test_a_loss_has_the_models_gradient(jax):
    built = layer()
    network = function_of(built, built.classifying)
    value, found = jax.jit(jax.value_and_grad(network))(network.read(), *data())
    expected, gradient = built.model.gradient(built.loss, DURATION, as_batch(built), seed=0)
    assert value == pytest.approx(expected, rel=1e-5)
    np.testing.assert_allclose(found["links.w"], gradient[built.links.w] * mV, rtol=1e-3)
    np.testing.assert_allclose(found["tau"], gradient["tau"] * ms, rtol=1e-3)


def test_optax_trains_and_only_write_changes_the_brian2_objects(jax):
    import optax

    built = layer()
    network, before = function_of(built, built.classifying), built.links.w[:].copy()
    current, *others = data()
    optimizer, trained = optax.adam(0.05), (network.read(), jax.numpy.asarray(current))

    @jax.jit
    def step(trained, state, key):
        loss, gradient = jax.value_and_grad(lambda both: network(*both, *others, key=key))(trained)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(trained, updates), state, loss

    state, losses = optimizer.init(trained), []
    for key in jax.random.split(jax.random.key(0), 40):
        trained, state, loss = step(trained, state, key)
        losses.append(float(loss))
    assert losses[-1] < losses[0] / 3
    assert (built.links.w[:] == before).all()
    network.write(trained[0])
    np.testing.assert_allclose(built.links.w / mV, trained[0]["links.w"])


def test_vmap_draws_other_noise_for_each_key_and_an_output_may_go_unused(jax):
    built = layer()
    network = function_of(built, built.recording)
    gradient = jax.grad(lambda parameters, key: network(parameters, *data()[:2], key=key)[0].sum())
    keys = jax.random.split(jax.random.key(0), 2)
    both = jax.vmap(gradient, (None, 0))(network.read(), keys)["links.w"]
    np.testing.assert_array_equal(both[1], gradient(network.read(), keys[1])["links.w"])
    assert not np.array_equal(*both)


def test_bad_calls_are_refused_while_tracing(jax):
    built = layer()
    network, (current, start, raster, labels) = function_of(built, built.classifying), data()
    parameters = network.read()
    with pytest.raises(TypeError, match="no gradient by the input for SpikeGeneratorGroup 'source'"):
        jax.grad(network, argnums=3)(parameters, current, start, raster * 1.0, labels)
    with pytest.raises(ValueError, match="3 channels"):
        jax.jit(network)(parameters, current[..., :2], start, raster, labels)
    with pytest.raises(ValueError, match=r"dictionary of \['links.w', 'tau'\]"):
        network({"tau": 1.0}, *data())
    with pytest.raises(ValueError, match=r"links.w have shape \(2,\)"):
        network.write(parameters | {"links.w": np.zeros(2)})


ON_ONE_CORE = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, jax.experimental, numpy as np
from brian2_gradsyn._frameworks.jax_callback import on_host

with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64():
    square = jax.jit(lambda x: on_host(lambda y, z: [y * z.sum(), y[:0]], [x, x[:0]], x @ x, x[0] > 0))
    x = np.eye(400) * (1 + 1e-12)
    for _ in range(4):
        np.testing.assert_allclose(square(x @ jax.numpy.eye(400))[0], x @ x, rtol=1e-14)
"""


def test_large_arrays_reach_the_network_whole_on_one_core():
    """JAX runs a costly computation on another thread, where a plain callback rounds or waits for ever."""
    subprocess.run([sys.executable, "-c", ON_ONE_CORE], check=True, timeout=300)


def test_the_surrogate_gives_a_spike_count_a_slope(jax):
    built = layer()
    function = function_of(built, built.recording | {"direction": "surrogate"})
    slope = jax.grad(lambda current: function(function.read(), current, data()[1])[1].sum())(data()[0])
    assert (slope.sum(axis=1) > 0).all()
