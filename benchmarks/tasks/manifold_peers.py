"""The networks of manifolds.py with the usual surrogate gradient, in JAX and in snnTorch.

Both use SuperSpike's shape, 1/(1 + 10|u|)², and Adam. Neither has units, so the threshold is 1.
"""

import numpy as np

from . import manifolds
from .manifolds import DURATION, TAU, TAU_SYNAPSE


def step_size(design):
    """A recurrent network does better with the smaller one."""
    return 0.01 if design.recurrent else 0.03


def rasters(times, design):
    """[time, trial, input]"""
    steps = (times / design.dt + 1e-3).astype(int)
    return np.equal.outer(np.arange(round(DURATION / design.dt)), steps).astype(np.float32)


def with_jax(design, times, labels, seed):
    import jax
    import jax.numpy as jnp
    import optax

    leak, decay = np.exp(-design.dt / np.array([TAU, TAU_SYNAPSE])).tolist()

    @jax.custom_jvp
    def fire(u):
        return (u > 0).astype(u.dtype)

    fire.defjvp(lambda primal, tangent: (fire(primal[0]), tangent[0] / (1 + 10 * jnp.abs(primal[0])) ** 2))

    def integrate(arriving, within=None, spiking=True):
        def step(state, arrived):
            v, current, spikes = state
            current = decay * current + arrived + (0 if within is None else spikes @ within)
            v = leak * v + (1 - leak) * current
            if not spiking:
                return (v, current, spikes), v
            spikes = fire(v - 1)
            return (jnp.where(v > 1, 0, v), current, spikes), spikes

        return jax.lax.scan(step, (jnp.zeros(arriving.shape[1:]),) * 3, arriving)[1]

    def scores(weights, spikes):
        forward, within = weights
        for k, matrix in enumerate(forward[:-1]):
            spikes = integrate(spikes @ matrix, within[k] if within else None)
        return integrate(spikes @ forward[-1], spiking=False).max(axis=0)

    def cross_entropy(weights, spikes, labels):
        return optax.softmax_cross_entropy_with_integer_labels(scores(weights, spikes), labels).mean()

    @jax.jit
    def update(weights, memory, spikes, labels):
        change, memory = adam.update(jax.grad(cross_entropy)(weights, spikes, labels), memory)
        return optax.apply_updates(weights, change), memory

    weights, adam = (
        jax.tree.map(jnp.float32, manifolds.first_weights(design, seed)),
        optax.adam(step_size(design)),
    )
    memory = adam.init(weights)
    for chosen in manifolds.batch_indices(seed):
        weights, memory = update(weights, memory, rasters(times[chosen], design), labels[chosen])
    jax.block_until_ready(weights)
    return lambda times: np.asarray(scores(weights, rasters(times, design)).argmax(axis=1))


def with_snntorch(design, times, labels, seed):
    import snntorch
    import torch
    from snntorch import surrogate

    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    leak, decay = np.exp(-design.dt / np.array([TAU, TAU_SYNAPSE])).tolist()
    forward, within = (
        [torch.tensor(w, dtype=torch.float32, requires_grad=True) for w in part]
        for part in manifolds.first_weights(design, seed)
    )
    settings = {"spike_grad": surrogate.fast_sigmoid(10), "reset_mechanism": "zero"}
    layers = [snntorch.Synaptic(decay, leak, **settings) for _ in range(design.layers)]
    # The readout is linear, and one product with its response, [time, time], saves a loop in Python.
    lags = np.subtract.outer(*[np.arange(round(DURATION / design.dt))] * 2).clip(-1) + 1
    response = torch.tensor((1 - leak) * (leak**lags - decay**lags) / (leak - decay), dtype=torch.float32)

    def scores(times):
        spikes = torch.from_numpy(rasters(times, design))
        for k, layer in enumerate(layers):
            arriving, outputs = spikes @ ((1 - leak) * forward[k]), []
            loop = (1 - leak) * within[k] if within else None
            fired = current = v = torch.zeros_like(arriving[0])
            for arrived in arriving.unbind():
                fired, current, v = layer(
                    torch.addmm(arrived, fired, loop) if within else arrived, current, v
                )
                outputs.append(fired)
            spikes = torch.stack(outputs)
        return torch.tensordot(response, spikes @ forward[-1], 1).amax(dim=0)

    adam = torch.optim.Adam([*forward, *within], step_size(design))
    for chosen in manifolds.batch_indices(seed):
        adam.zero_grad()
        torch.nn.functional.cross_entropy(scores(times[chosen]), torch.from_numpy(labels[chosen])).backward()
        adam.step()
    return torch.no_grad()(lambda times: scores(times).argmax(dim=1).numpy())
