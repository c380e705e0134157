"""Hodgkin-Huxley neurons with excitatory conductances, all to all, by exponential Euler at dt = 0.025 ms.

Each trial injects other currents. The recurrent and output weights, and each neuron's sodium and potassium
conductances, are trained on a readout's squared error. The peers use hard spikes with a surrogate gradient.
"""

import numpy as np
import sides

from . import Case

DT, TAU_SYN, TAU_OUT, TARGET = 0.025, 5.0, 10.0, 0.02
DECAY = float(np.exp(-DT / TAU_SYN))
# The squid axon, in mV and mS/cm², with a capacitance of 1 µF/cm².
E_NA, E_K, E_L, G_L, THRESHOLD = 50.0, -77.0, -54.4, 0.3, -20.0
START = dict(v=-65.0, m=0.053, h=0.596, n=0.318)


def _case(neurons, trials, steps):
    title = f"Hodgkin-Huxley network, {neurons} neurons × {trials} trials × {steps:,} steps"
    return Case("hodgkin_huxley", title, dict(neurons=neurons, trials=trials, steps=steps))


CASES = [_case(128, 8, 4000)]
QUICK = [_case(16, 2, 800)]
CANNOT = {"snntorch": "it has no Hodgkin-Huxley neuron"}


def data(neurons, trials):
    """Recurrent and output weights as [pre, post] and the two conductances; and currents, [trial, neuron]."""
    rng = np.random.default_rng(0)
    W, O = rng.uniform(0, 0.2 / neurons, (neurons, neurons)), rng.uniform(0, 2 / neurons, (neurons, 1))
    g_Na, g_K = 120 * rng.uniform(0.9, 1.1, neurons), 36 * rng.uniform(0.9, 1.1, neurons)
    return sides.single(W, O, g_Na, g_K), sides.single(rng.uniform(0, 15, (trials, neurons)))


def _network(neurons, trials):
    from brian2 import Network, NeuronGroup, Synapses, kHz, ms, mV

    (W, O, g_Na, g_K), (currents,) = data(neurons, trials)
    names = dict(E_Na=E_NA * mV, E_K=E_K * mV, E_l=E_L * mV, g_l=G_L * kHz, v_t=THRESHOLD * mV)
    names |= dict(tau_syn=TAU_SYN * ms, tau_out=TAU_OUT * ms, target=TARGET * kHz)
    common = dict(dt=DT * ms, namespace=names)
    # Conductances and currents are divided by the capacitance.
    equations = """
        dv/dt = g_Na*m**3*h*(E_Na - v) + g_K*n**4*(E_K - v) + g_l*(E_l - v) - g*v + I : volt
        dm/dt = (1 - m)/exprel(-(v/mV + 40)/10)/ms - 4*exp(-(v/mV + 65)/18)*m/ms : 1
        dh/dt = 0.07*exp(-(v/mV + 65)/20)*(1 - h)/ms - h/(1 + exp(-(v/mV + 35)/10))/ms : 1
        dn/dt = 0.1*(1 - n)/exprel(-(v/mV + 55)/10)/ms - 0.125*exp(-(v/mV + 65)/80)*n/ms : 1
        dg/dt = -g/tau_syn : Hz
        g_Na : Hz (constant)
        g_K : Hz (constant)
        I : volt/second (constant)
        """
    spiking = dict(threshold="v > v_t", refractory="v > v_t")
    group = NeuronGroup(neurons, equations, method="exponential_euler", **spiking, **common)
    group.set_states(START | dict(v=START["v"] * mV, g_Na=g_Na * kHz, g_K=g_K * kHz, I=currents[0] * mV / ms))
    readout = NeuronGroup(1, "do/dt = -o/tau_out : Hz", method="euler", **common)
    layers = [
        Synapses(group, group, "w : 1", on_pre="g_post += w/ms", **common),
        Synapses(group, readout, "w : 1", on_pre="o_post += w/tau_out", **common),
    ]
    for layer, w in zip(layers, (W, O), strict=True):
        pre, post = np.indices(w.shape).reshape(2, -1)
        layer.connect(i=pre, j=post)
        layer.w = w.ravel()
    trainable = [layers[0].w, layers[1].w, group.g_Na, group.g_K]
    return Network(group, readout, layers), trainable, readout, {group.I: currents * mV / ms}


def ours(neurons, trials, steps):
    from brian2 import kHz, ms, mV

    from brian2_gradsyn import IntegralLoss

    network, trainable, readout, batch = _network(neurons, trials)
    loss = IntegralLoss(readout, "(o - target)**2")
    return sides.Ours(network, trainable, loss, steps * DT * ms, batch, kHz, 10 * mV)


def brian2(neurons, trials, steps):
    from brian2 import StateMonitor, kHz, ms

    side = sides.Standalone()
    side.network, _, readout, _ = _network(neurons, trials)
    trace = StateMonitor(readout, "o", record=True)
    side.network.add(trace)
    side.duration, side.trials = steps * DT * ms, trials
    side.loss = lambda: DT * np.sum((trace.o / kHz - TARGET) ** 2)
    return side


def _relax(xp, x, source, rate):
    steady = source / rate
    return steady + (x - steady) * xp.exp(-DT * rate)


def _gates(xp, v, m, h, n):
    """Their next values."""

    def gate(x, opening, closing):
        return _relax(xp, x, opening, opening + closing)

    def over_exprel(x):
        x = xp.where(abs(x) < 1e-4, 1e-4, x)
        return x / xp.expm1(x)

    return (
        gate(m, over_exprel((v + 40) / -10), 4 * xp.exp((v + 65) / -18)),
        gate(h, 0.07 * xp.exp((v + 65) / -20), 1 / (1 + xp.exp((v + 35) / -10))),
        gate(n, 0.1 * over_exprel((v + 55) / -10), 0.125 * xp.exp((v + 65) / -80)),
    )


def _membrane(g_Na, g_K, currents, m, h, n, g):
    """The source and the rate in dv/dt = source - rate*v."""
    sodium, potassium = g_Na * m**3 * h, g_K * (n**2) ** 2
    return sodium * E_NA + potassium * E_K + G_L * E_L + currents, sodium + potassium + G_L + g


def _synapses(spike, W, O, v, new, g, o):
    """The next conductances and readout, as the voltage goes from ``v`` to ``new``."""
    spikes = spike((new - THRESHOLD) / (THRESHOLD - START["v"])) * (v <= THRESHOLD)
    return DECAY * g + spikes @ W, (1 - DT / TAU_OUT) * o + spikes @ O / TAU_OUT


def _step(xp, spike, parameters, currents, state):
    """One step of all trials, for ``xp`` = jax.numpy or torch. Returns the new state and this step's loss."""
    (W, O, g_Na, g_K), (v, m, h, n, g, o) = parameters, state
    new = _relax(xp, v, *_membrane(g_Na, g_K, currents, m, h, n, g))
    state = new, *_gates(xp, v, m, h, n), *_synapses(spike, W, O, v, new, g, o)
    return state, ((o - TARGET) ** 2).sum()


def _start(xp, currents):
    return *(xp.full_like(currents, x) for x in (*START.values(), 0.0)), xp.zeros_like(currents[:, :1])


def jax(neurons, trials, steps):
    import jax
    import jax.numpy as jnp

    def loss(parameters, currents):
        def step(state, _):
            return _step(jnp, sides.jax_spike(), parameters, currents, state)

        _, losses = jax.lax.scan(jax.checkpoint(step, prevent_cse=False), _start(jnp, currents), length=steps)
        return DT * losses.sum() / trials

    return sides.Jax(loss, *data(neurons, trials))


def jaxley(neurons, trials, steps):
    """Jaxley steps the neurons. Its synapses would each have a state, so spikes take a matrix product."""
    import jax
    import jax.numpy as jnp
    import jaxley as jx
    from jaxley.integrate import build_init_and_step_fn

    class Membrane(jx.channels.Channel):
        """Jaxley's own HH has these equations, but in single precision its rates' slopes can be NaN."""

        def __init__(self):
            self.current_is_in_mA_per_cm2 = True
            super().__init__()
            self.channel_params, self.current_name = dict(g_Na=0.0, g_K=0.0, I=0.0), "Im"
            self.channel_states = {x: START[x] for x in "mhn"} | dict(g=0.0, source=0.0, rate=1.0)

        def update_states(self, states, dt, v, params):
            m, h, n, g = (states[x] for x in "mhng")
            source, rate = _membrane(params["g_Na"], params["g_K"], params["I"], m, h, n, g)
            # This makes an exponential step of backward Euler, which is Jaxley's quickest solver.
            stretch = jnp.expm1(dt * rate) / (dt * rate)
            gates = dict(zip("mhn", _gates(jnp, v, m, h, n), strict=True))
            return gates | dict(source=stretch * source, rate=stretch * rate)

        def compute_current(self, states, v, params):
            return (states["rate"] * v - states["source"]) / 1000

    network = jx.Network([jx.Cell()] * neurons)
    network.insert(Membrane())
    network.set("v", START["v"])
    network.to_jax()
    initialize, advance = build_init_and_step_fn(network, "jaxley.dhs.cpu")
    start, constants = initialize([], delta_t=DT)

    def trial(parameters, currents):
        W, O, g_Na, g_K = parameters

        def step(state, _):
            cells, o = state
            new = advance(dict(cells), constants | dict(g_Na=g_Na, g_K=g_K, I=currents), {}, delta_t=DT)
            g, following = _synapses(sides.jax_spike(), W, O, cells["v"], new["v"], cells["g"], o)
            return (new | dict(g=g), following), (o - TARGET) ** 2

        return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), (start, jnp.zeros(1)), length=steps)[1]

    def loss(parameters, currents):
        return DT * jax.vmap(trial, (None, 0))(parameters, currents).sum() / trials

    return sides.Jax(loss, *data(neurons, trials))


def pytorch(neurons, trials, steps, compiled=False):
    import torch

    spike = sides.torch_spike()
    step = sides.torch_step(lambda *arguments: _step(torch, spike, *arguments), compiled)

    def loss(parameters, currents):
        state, losses = _start(torch, currents), []
        for _ in range(steps):
            state, part = step(parameters, currents, state)
            losses.append(part)
        return DT * torch.stack(losses).sum() / trials

    return sides.Torch(loss, *data(neurons, trials), "brian2", compiled)
