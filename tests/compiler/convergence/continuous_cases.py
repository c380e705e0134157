"""Small models, each written twice: for Brian2, and as a continuous model for SciPy.

A case takes a namespace and a clock, and returns its Brian2 objects, its loss, and the continuous loss as a
function of the parameters and the zone's width. There a variable that takes graded charge is held without
the part w·G(u) of the coming spike, so the gate itself never appears.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from brian2 import Clock, Network, NeuronGroup, Synapses, ms
from hybrid import differences, sent, solve

from brian2_gradsyn import DifferentiableNetwork, IntegralLoss

DURATION = 42
#: Numbers of steps with no common rhythm, so that spikes land anywhere within a step.
STEPS = (420, 811, 2003, 4200, 8111, 14009)
LIF = "dv/dt = (I - v)/(10*ms) : 1"


class Case(NamedTuple):
    build: Callable
    parameters: dict[str, float]
    width: float


CASES: dict[str, Case] = {}


def case(width=0.2, **parameters):
    def register(build):
        CASES[build.__name__] = Case(build, parameters, width)
        return build

    return register


def neurons(common, equations=LIF, size=1, **options):
    options = {"threshold": "v > 1", "reset": "v = 0", "method": "euler"} | options
    return NeuronGroup(size, equations, **options, **common)


def connect(common, source, target, on_pre, model="", **options):
    synapses = Synapses(source, target, model, on_pre=on_pre, **options, **common)
    synapses.connect()
    return synapses


def readout(common, source, on_pre="y_post += w", **options):
    """The loss is the square of z, which follows the trace y and so does not jump."""
    equations = "dy/dt = -y/(5*ms) : 1 \n dz/dt = (y - z)/(3*ms) : 1"
    group = NeuronGroup(1, equations, method="euler", **common)
    return [group, connect(common, source, group, on_pre, **options)], IntegralLoss(group, "z**2/ms")


def cost(start, flow, events, open_charge=lambda x: 0):
    """The readout's loss, where ``open_charge`` is what y has received of spikes that are still to come."""

    def with_readout(x):
        y, rates = x.y + open_charge(x), flow(x)
        return rates | {"y": -y / 5, "z": (y - x.z) / 3, "cost": x.z**2 + rates.get("extra", 0)}

    return solve(start | {"y": 0, "z": 0, "cost": 0}, with_readout, events, DURATION).cost


@case(I=1.8, vt=1.0, vr=0.2, t_ref=2.33, w=0.7)
def refractory_period(common):
    group = neurons(
        common, f"{LIF} (unless refractory)", threshold="v > vt", reset="v = vr", refractory="t_ref*ms"
    )
    objects, loss = readout(common, group)

    def exact(p, width):
        spike = (lambda x: x.v - p.vt, lambda x: {"v": p.vr, "y": x.y + p.w, "free": 0, "end": x.t + p.t_ref})
        release = (lambda x: x.t - x.end, lambda x: {"free": 1, "end": 1e9})
        return cost(
            {"v": 0, "free": 1, "end": 1e9},
            lambda x: {"v": x.free * (p.I - x.v) / 10},
            [spike, release],
            lambda x: p.w * sent(x.v - p.vt, width),
        )

    return [group, *objects], loss, exact


@case(I=1.8, tau_c=3.1, level=0.45, w=0.7)
def refractory_condition(common):
    equations = f"{LIF} (unless refractory) \n dc/dt = -c/(tau_c*ms) : 1"
    group = neurons(common, equations, reset="v = 0; c = 1", refractory="c > level")
    objects, loss = readout(common, group)

    def exact(p, width):
        spike = (lambda x: x.v - 1, lambda x: {"v": 0, "y": x.y + p.w, "free": 0, "c": 1})
        release = (lambda x: -1 if x.free else p.level - x.c, lambda x: {"free": 1})
        return cost(
            {"v": 0, "free": 1, "c": 0},
            lambda x: {"v": x.free * (p.I - x.v) / 10, "c": -x.c / p.tau_c},
            [spike, release],
            lambda x: p.w * sent(x.v - 1, width),
        )

    return [group, *objects], loss, exact


@case(I=1.6, vt=1.0, vr=0.1)
def squared_voltage(common):
    group = neurons(common, threshold="v > vt", reset="v = vr")

    def exact(p, width):
        spike = (lambda x: x.v - p.vt, lambda x: {"v": p.vr})
        flow = lambda x: {"v": (p.I - x.v) / 10, "cost": x.v**2}  # noqa: E731
        return solve({"v": 0, "cost": 0}, flow, [spike], DURATION).cost

    return [group], IntegralLoss(group, "v**2/ms"), exact


@case(I=1.5, extra=0.7, g=0.3, w=0.7)
def gap_junction(common):
    group = neurons(common, "dv/dt = (I + extra*i - v + gap)/(10*ms) : 1 \n gap : 1", size=2)
    junction = connect(common, group, group, None, "gap_post = g*(v_pre - v_post) : 1 (summed)")
    objects, loss = readout(common, group)

    def exact(p, width):
        def flow(x):
            gap = p.g * (x.b - x.a)
            return {"a": (p.I - x.a + gap) / 10, "b": (p.I + p.extra - x.b - gap) / 10}

        spikes = [
            (lambda x: x.a - 1, lambda x: {"a": 0, "y": x.y + p.w}),
            (lambda x: x.b - 1, lambda x: {"b": 0, "y": x.y + p.w}),
        ]
        charge = lambda x: p.w * (sent(x.a - 1, width) + sent(x.b - 1, width))  # noqa: E731
        return cost({"a": 0, "b": 0}, flow, spikes, charge)

    return [group, junction, *objects], loss, exact


def lif_cost(p, effect, start=None, flow=lambda x: {}, open_charge=lambda x: 0):
    """One plain LIF neuron, whose spike has an ``effect`` besides its reset."""
    spike = (lambda x: x.v - 1, lambda x: {"v": 0} | effect(x))
    return cost({"v": 0} | (start or {}), lambda x: {"v": (p.I - x.v) / 10} | flow(x), [spike], open_charge)


@case(I=2.6, w=0.6)
def saturating_synapse(common):
    group = neurons(common)
    objects, loss = readout(common, group, "y_post += w*(1 - y_post)")
    return [group, *objects], loss, lambda p, width: lif_cost(p, lambda x: {"y": x.y + p.w * (1 - x.y)})


def delayed_cost(p, width, delay, sharp=False):
    """A delayed synapse hears a copy of its neuron that started that much later."""
    begin = (lambda x: x.t - delay if not x.on else -1, lambda x: {"on": 1})
    spike = (lambda x: x.v - 1, lambda x: {"v": 0, "y": x.y + p.w * (1 - x.y * sharp)})
    flow = lambda x: {"v": x.on * (p.I - x.v) / 10}  # noqa: E731
    return cost({"v": 0, "on": 0}, flow, [begin, spike], lambda x: p.w * sent(x.v - 1, width) * (not sharp))


@case(I=1.8, w=0.7)
def fixed_delay(common):
    group = neurons(common)
    objects, loss = readout(common, group, delay=4.2 * ms)
    return [group, *objects], loss, lambda p, width: delayed_cost(p, width, 4.2)


@case(I=1.8, w=0.7, delay=4.23)
def trainable_delay(common):
    group = neurons(common)
    objects, loss = readout(common, group)
    return [group, *objects], loss, lambda p, width: delayed_cost(p, width, p.delay)


@case(I=1.8, w=0.7, delay=4.23)
def delayed_saturation(common):
    group = neurons(common)
    objects, loss = readout(common, group, "y_post += w*(1 - y_post)")
    return [group, *objects], loss, lambda p, width: delayed_cost(p, width, p.delay, sharp=True)


@case(I=1.15, vr=0.9, w=0.7)
def reset_inside_zone(common):
    group = neurons(common, reset="v = vr")
    objects, loss = readout(common, group)

    def exact(p, width):
        spike = (lambda x: x.v - 1, lambda x: {"v": p.vr, "y": x.y + p.w, "width": min(width, 1 - p.vr)})
        flow = lambda x: {"v": (p.I - x.v) / 10}  # noqa: E731
        return cost({"v": 0, "width": width}, flow, [spike], lambda x: p.w * sent(x.v - 1, x.width))

    return [group, *objects], loss, exact


def jump_case(common):
    sender, receiver = neurons(common), neurons(common, "dv/dt = (J - v)/(10*ms) : 1")
    synapse = connect(common, sender, receiver, "v_post += kick")
    objects, loss = readout(common, receiver)

    def exact(p, width):
        def received(x):
            return x.b + p.kick * sent(x.a - 1, width)

        spikes = [
            (lambda x: x.a - 1, lambda x: {"a": 0, "b": x.b + p.kick}),
            (lambda x: received(x) - 1, lambda x: {"b": x.b - received(x), "y": x.y + p.w}),
        ]
        flow = lambda x: {"a": (p.I - x.a) / 10, "b": (p.J - received(x)) / 10}  # noqa: E731
        return cost({"a": 0, "b": 0}, flow, spikes, lambda x: p.w * sent(received(x) - 1, width))

    return [sender, receiver, synapse, *objects], loss, exact


CASES["spike_caused_by_jump"] = Case(jump_case, {"I": 1.9, "J": 0.6, "kick": 0.56, "w": 0.7}, 0.2)
CASES["inhibitory_jump"] = Case(jump_case, {"I": 1.6, "J": 2.6, "kick": -0.25, "w": 0.7}, 0.2)


@case(I=2.4, b=0.3, rise=0.2, tau_a=15.0, w=0.7)
def adaptation(common):
    equations = """
    dv/dt = (I - v - a)/(10*ms) : 1
    da/dt = (0.2*v - a)/(tau_a*ms) : 1
    dvt/dt = (1 - vt)/(8*ms) : 1
    """
    group = neurons(common, equations, threshold="v > vt", reset="v -= 1; a += b; vt += rise")
    group.vt = 1
    objects, loss = readout(common, group)

    def exact(p, width):
        def flow(x):
            return {"v": (p.I - x.v - x.a) / 10, "a": (0.2 * x.v - x.a) / p.tau_a, "vt": (1 - x.vt) / 8}

        def reset(x):
            return {"v": x.v - 1, "a": x.a + p.b, "vt": x.vt + p.rise, "y": x.y + p.w}

        spike = (lambda x: x.v - x.vt, reset)
        return cost({"v": 0, "a": 0, "vt": 1}, flow, [spike], lambda x: p.w * sent(x.v - x.vt, width))

    return [group, *objects], loss, exact


@case(width=0.6, I=0.6, eps=0.25, w=0.7)
def fitzhugh_nagumo(common):
    equations = "dv/dt = (v - v**3/3 - r + I)/ms : 1 \n dr/dt = eps*(v + 0.7 - 0.8*r)/ms : 1"
    group = neurons(common, equations, reset=None, refractory="v > 1")
    group.v = -1
    objects, loss = readout(common, group)

    def exact(p, width):
        spike = (lambda x: x.v - 1 if x.armed else -1, lambda x: {"armed": 0, "y": x.y + p.w})
        rearm = (lambda x: -1 if x.armed else -x.v, lambda x: {"armed": 1})
        flow = lambda x: {"v": x.v - x.v**3 / 3 - x.r + p.I, "r": p.eps * (x.v + 0.7 - 0.8 * x.r)}  # noqa: E731
        charge = lambda x: p.w * x.armed * sent(x.v - 1, width)  # noqa: E731
        return cost({"v": -1, "r": 0, "armed": 1}, flow, [spike, rearm], charge)

    return [group, *objects], loss, exact


@case(I=2.6, U=0.4, tau_d=12.0, w=1.5)
def depression(common):
    group = neurons(common)
    model = "dd/dt = -d/(tau_d*ms) : 1 (event-driven)"
    objects, loss = readout(common, group, "y_post += w*U*(1 - d); d += U*(1 - d)", model=model)

    def exact(p, width):
        effect = lambda x: {"y": x.y + p.w * p.U * (1 - x.d), "d": x.d + p.U * (1 - x.d)}  # noqa: E731
        return lif_cost(p, effect, {"d": 0}, lambda x: {"d": -x.d / p.tau_d})

    return [group, *objects], loss, exact


@case(I=1.9, J=1.4, A=0.3, tau_p=9.0, w=0.7)
def stdp(common):
    sender = neurons(common)
    receiver = neurons(common, "dv/dt = (J + c - v)/(10*ms) : 1 \n dc/dt = -c/(4*ms) : 1")
    model = """
    k : 1
    da/dt = -a/(tau_p*ms) : 1 (event-driven)
    db/dt = -b/(tau_p*ms) : 1 (event-driven)
    """
    synapse = connect(
        common, sender, receiver, "c_post += k; a += A; k -= b", model, on_post="b += A/2; k += a"
    )
    synapse.k = 0.5
    objects, loss = readout(common, receiver)

    def exact(p, width):
        def flow(x):
            rates = {"u": (p.I - x.u) / 10, "v": (p.J + x.c - x.v) / 10, "c": -x.c / 4}
            return rates | {"a": -x.a / p.tau_p, "b": -x.b / p.tau_p}

        spikes = [
            (lambda x: x.u - 1, lambda x: {"u": 0, "c": x.c + x.k, "a": x.a + p.A, "k": x.k - x.b}),
            (lambda x: x.v - 1, lambda x: {"v": 0, "b": x.b + p.A / 2, "k": x.k + x.a, "y": x.y + p.w}),
        ]
        start = {"u": 0, "v": 0, "c": 0, "a": 0, "b": 0, "k": 0.5}
        return cost(start, flow, spikes, lambda x: p.w * sent(x.v - 1, width))

    return [sender, receiver, synapse, *objects], loss, exact


@case(I=1.9, J=0.9, kick=0.35, t_ref=3.3, w=0.7)
def conductance(common):
    sender = neurons(common)
    equations = "dv/dt = (J - v + c*(4 - v))/(10*ms) : 1 (unless refractory) \n dc/dt = -c/(4*ms) : 1"
    receiver = neurons(common, equations, refractory="t_ref*ms", method="exponential_euler")
    synapse = connect(common, sender, receiver, "c_post += kick")
    objects, loss = readout(common, receiver)

    def exact(p, width):
        def flow(x):
            c = x.c + p.kick * sent(x.u - 1, width)
            return {"u": (p.I - x.u) / 10, "v": x.free * (p.J - x.v + c * (4 - x.v)) / 10, "c": -c / 4}

        events = [
            (lambda x: x.u - 1, lambda x: {"u": 0, "c": x.c + p.kick}),
            (lambda x: x.v - 1, lambda x: {"v": 0, "y": x.y + p.w, "free": 0, "end": x.t + p.t_ref}),
            (lambda x: x.t - x.end, lambda x: {"free": 1, "end": 1e9}),
        ]
        start = {"u": 0, "v": 0, "c": 0, "free": 1, "end": 1e9}
        return cost(start, flow, events, lambda x: p.w * sent(x.v - 1, width))

    return [sender, receiver, synapse, *objects], loss, exact


@case(I=1.9, J=0.6, kick=0.56, w=0.7, delay=2.13)
def delayed_jump(common):
    """The loss also reads the voltage that jumps and is reset."""
    sender = neurons(common)
    equations = "dv/dt = (J - v)/(10*ms) : 1 (unless refractory)"
    receiver = neurons(common, equations, reset="v -= 1", refractory=1.5 * ms)
    synapse = connect(common, sender, receiver, "v_post += kick*(1.5 - v_post)")
    objects, loss = readout(common, receiver, "y_post += w*(1 - y_post)")

    def exact(p, width):
        def flow(x):
            return {"a": x.on * (p.I - x.a) / 10, "b": x.free * (p.J - x.b) / 10, "extra": x.b**2 / 10}

        def reset(x):
            return {"b": x.b - 1, "y": x.y + p.w * (1 - x.y), "free": 0, "end": x.t + 1.5}

        events = [
            (lambda x: -1 if x.on else x.t - p.delay, lambda x: {"on": 1}),
            (lambda x: x.a - 1, lambda x: {"a": 0, "b": x.b + x.free * p.kick * (1.5 - x.b)}),
            (lambda x: x.b - 1, reset),
            (lambda x: x.t - x.end, lambda x: {"free": 1, "end": 1e9}),
        ]
        return cost({"a": 0, "b": 0, "on": 0, "free": 1, "end": 1e9}, flow, events)

    return [sender, receiver, *objects, synapse], loss + IntegralLoss(receiver, "v**2/(10*ms)"), exact


@case(I=4.0, t_ref=7.3, w=0.7)
def spike_at_release(common):
    """The voltage is not clamped, and is above threshold when refractoriness ends."""
    group = neurons(common, refractory="t_ref*ms")
    objects, loss = readout(common, group)

    def exact(p, width):
        spike = (
            lambda x: x.v - 1 if x.free else -1,
            lambda x: {"v": 0, "y": x.y + p.w, "free": 0, "end": x.t + p.t_ref},
        )
        release = (lambda x: x.t - x.end, lambda x: {"free": 1, "end": 1e9})
        flow = lambda x: {"v": (p.I - x.v) / 10}  # noqa: E731
        start = {"v": 0, "free": 1, "end": 1e9}
        return cost(start, flow, [spike, release], lambda x: p.w * x.free * sent(x.v - 1, width))

    return [group, *objects], loss, exact


@case(I=1.8, w=0.6, U=0.5)
def product_of_jumps(common):
    group = neurons(common)
    equations = """
    dy/dt = -y/(5*ms) : 1
    dc/dt = -c/(4*ms) : 1
    dz/dt = (y*c - z)/(3*ms) : 1
    """
    target = NeuronGroup(1, equations, method="euler", **common)
    synapse = connect(common, group, target, "y_post += w*(1 - y_post); c_post += U*(2 - c_post)")

    def exact(p, width):
        def flow(x):
            return {
                "v": (p.I - x.v) / 10,
                "y": -x.y / 5,
                "c": -x.c / 4,
                "z": (x.y * x.c - x.z) / 3,
                "cost": x.z**2,
            }

        spike = (
            lambda x: x.v - 1,
            lambda x: {"v": 0, "y": x.y + p.w * (1 - x.y), "c": x.c + p.U * (2 - x.c)},
        )
        return solve(dict.fromkeys(("v", "y", "c", "z", "cost"), 0), flow, [spike], DURATION).cost

    return [group, target, synapse], IntegralLoss(target, "z**2/ms"), exact


@case(I=2.0, t_ref=1.7, swing=0.2, w=0.7)
def changing_rules(common):
    """The threshold and the reset read the time, and the refractory period reads the state."""
    group = neurons(
        common,
        f"{LIF} (unless refractory) \n da/dt = -a/(20*ms) : 1",
        threshold="v > 1 + swing*sin(t/(3*ms))",
        reset="v = 0.1*cos(t/(5*ms)); a += 1",
        refractory="(t_ref + a)*ms",
        method="rk4",
    )
    objects, loss = readout(common, group)

    def exact(p, width):
        def distance(x):
            return x.v - 1 - p.swing * np.sin(x.t / 3)

        def reset(x):
            return {"v": 0.1 * np.cos(x.t / 5), "a": x.a + 1, "free": 0, "last": x.t, "y": x.y + p.w}

        release = (lambda x: -1 if x.free else x.t - x.last - p.t_ref - x.a, lambda x: {"free": 1})
        return cost(
            {"v": 0, "a": 0, "free": 1, "last": 0},
            lambda x: {"v": x.free * (p.I - x.v) / 10, "a": -x.a / 20},
            [(distance, reset), release],
            lambda x: p.w * sent(distance(x), width),
        )

    return [group, *objects], loss, exact


def chain_of_jumps(common):
    """A sharp write takes the second neuron through its zone at once, and its charge fires the third."""
    first = neurons(common)
    second, third = (neurons(common, "dv/dt = (J - v)/(10*ms) : 1") for _ in range(2))
    synapses = [
        connect(common, first, second, "v_post = 1.3"),
        connect(common, second, third, "v_post += kick"),
    ]
    objects, loss = readout(common, third)

    def exact(p, width):
        spikes = [
            (lambda x: x.a - 1, lambda x: {"a": 0, "b": x.b + p.kick}),
            (lambda x: x.b - 1, lambda x: {"b": 0, "y": x.y + p.w}),
        ]
        flow = lambda x: {"a": (p.I - x.a) / 10, "b": (p.J - x.b) / 10}  # noqa: E731
        return cost({"a": 0, "b": 0}, flow, spikes, lambda x: p.w * sent(x.b - 1, width))

    return [first, second, third, *synapses, *objects], loss, exact


@case(I=1.8, w=0.7)
def squared_trace(common):
    group = neurons(common)
    objects, _ = readout(common, group)

    def exact(p, width):
        def flow(x):
            y = x.y + p.w * sent(x.v - 1, width)
            return {"v": (p.I - x.v) / 10, "y": -y / 5, "cost": y**2}

        spike = (lambda x: x.v - 1, lambda x: {"v": 0, "y": x.y + p.w})
        return solve({"v": 0, "y": 0, "cost": 0}, flow, [spike], DURATION).cost

    return [group, *objects], IntegralLoss(objects[0], "y**2/ms"), exact


@case(I=1.8, w=0.7)
def squared_trace_of_reset(common):
    """The loss also mixes the trace with the voltage, which the same spike resets."""
    group = neurons(common, f"{LIF} \n dy/dt = -y/(5*ms) : 1", reset="v = 0; y += w")

    def exact(p, width):
        def flow(x):
            y = x.y + p.w * sent(x.v - 1, width)
            return {"v": (p.I - x.v) / 10, "y": -y / 5, "cost": y**2 + x.v * y}

        spike = (lambda x: x.v - 1, lambda x: {"v": 0, "y": x.y + p.w})
        return solve({"v": 0, "y": 0, "cost": 0}, flow, [spike], DURATION).cost

    return [group], IntegralLoss(group, "(y**2 + v*y)/ms"), exact


@case(I=1.8, w=0.7, g=1.3)
def squared_sum(common):
    """One sum is of a voltage that is reset, and the other of a trace, by way of a held expression."""
    group = neurons(common, f"{LIF} \n dy/dt = -y/(5*ms) : 1", reset="v = 0; y += w")
    equations = """
    dz/dt = (a**2 + a*b - z)/(3*ms) : 1
    held = 2*b : 1 (constant over dt)
    a : 1
    b : 1
    """
    reader = NeuronGroup(1, equations, method="euler", **common)
    sums = connect(
        common, group, reader, None, "a_post = g*v_pre : 1 (summed) \n b_post = y_pre : 1 (summed)"
    )

    def exact(p, width):
        def flow(x):
            y, a = x.y + p.w * sent(x.v - 1, width), p.g * x.v
            return {"v": (p.I - x.v) / 10, "y": -y / 5, "z": (a**2 + a * y - x.z) / 3, "cost": x.z + 4 * y**2}

        spike = (lambda x: x.v - 1, lambda x: {"v": 0, "y": x.y + p.w})
        return solve({"v": 0, "y": 0, "z": 0, "cost": 0}, flow, [spike], DURATION).cost

    return [group, reader, sums], IntegralLoss(reader, "(z + held**2)/ms"), exact


@case(I=1.5, level=0.55, boost=0.8, w=0.7)
def switch_in_equation(common):
    """The second switch lies at the threshold, so the reset keeps it from ever turning."""
    group = neurons(common, "dv/dt = (I - v + boost*int(v > level) + 3*int(v > 1))/(10*ms) : 1")
    objects, loss = readout(common, group)

    def exact(p, width):
        events = [
            (lambda x: -1 if x.on else x.v - p.level, lambda x: {"on": 1}),
            (lambda x: x.v - 1, lambda x: {"v": 0, "on": 0, "y": x.y + p.w}),
        ]
        flow = lambda x: {"v": (p.I - x.v + p.boost * x.on) / 10}  # noqa: E731
        return cost({"v": 0, "on": 0}, flow, events, lambda x: p.w * sent(x.v - 1, width))

    return [group, *objects], loss, exact


@case(I=1.5, level=0.8, end=27.3)
def sliding_along_a_switch(common):
    """The drive is off above a level, which holds the voltage there until the drive ends."""
    equations = "dv/dt = (I*int(v < level)*int(t < end*ms) - v)/(10*ms) : 1"
    group = NeuronGroup(1, equations, method="exponential_euler", **common)

    def exact(p, width):
        events = [
            (lambda x: x.v - p.level if x.phase == 0 else -1, lambda x: {"phase": 1}),
            (lambda x: x.t - p.end if x.phase == 1 else -1, lambda x: {"phase": 2}),
        ]
        flow = lambda x: {"v": [p.I - x.v, 0, -x.v][round(x.phase)] / 10, "cost": x.v}  # noqa: E731
        return solve({"v": 0, "phase": 0, "cost": 0}, flow, events, DURATION).cost

    return [group], IntegralLoss(group, "v/ms"), exact


CHAIN = Case(chain_of_jumps, {"I": 1.9, "J": 0.6, "kick": 0.56, "w": 0.7}, 0.2)


class Comparison:
    """A case's generated and continuous gradients, both by relative changes of the parameters."""

    def __init__(self, case):
        self.values, self.clock = case.parameters, Clock(dt=0.1 * ms)
        namespace = {name: value for name, value in self.values.items() if name != "delay"}
        objects, self.loss, self.exact = case.build({"namespace": namespace, "clock": self.clock})
        self.keys = {name: name for name in namespace}
        if "delay" in self.values:
            objects[-1].delay = self.values["delay"] * ms
            self.keys["delay"] = objects[-1].delay
        self.model = DifferentiableNetwork(
            Network(objects), list(self.keys.values()), namespace={}, threads=1
        )

    def true(self, width):
        found = differences(lambda p: self.exact(p, width), self.values)
        return np.array([found[name] * self.values[name] for name in self.keys])

    def generated(self, width, steps):
        self.clock.dt, self.model.active_zone = DURATION * ms / steps, width
        found = self.model.gradient(self.loss, DURATION * ms)[1]
        sizes = {name: value * (ms if name == "delay" else 1) for name, value in self.values.items()}
        return np.array([float(np.sum(found[key] * sizes[name])) for name, key in self.keys.items()])

    def errors(self, width, steps=STEPS):
        """[dt, parameter]: each error over that parameter's true gradient, or a tenth of the largest."""
        true = self.true(width)
        scale = np.maximum(np.abs(true), np.abs(true).max() / 10)
        return np.array([np.abs(self.generated(width, n) - true) / scale for n in steps])
