"""Unconnected cells of many kinds, each with one constant that raises its rate."""

import brian2 as b2
import numpy as np
from brian2 import Hz, NeuronGroup, ms, mV, pA

from brian2_gradsyn import DifferentiableNetwork

CELLS = {}
SIZE = 40


def listed(build):
    CELLS[build.__name__] = build
    return build


def model_of(name, dt=None):
    """The model, which trains the constant, and its cells."""
    b2.defaultclock.dt = 0.1 * ms if dt is None else dt
    objects, names = CELLS[name]()
    return DifferentiableNetwork(b2.Network(objects), ["gain"], namespace=names), objects[0]


def leaky(equations, **settings):
    return NeuronGroup(SIZE, equations, threshold="v > 1", reset="v = 0", method="euler", **settings)


@listed
def tonic():
    return [leaky("dv/dt = (gain*(1.2 + i/N) - v)/(20*ms) : 1")], {"gain": 1.0}


@listed
def evoked():
    pulse = b2.TimedArray(np.arange(8) == 1, dt=40 * ms)
    return [leaky("dv/dt = (gain*(2 + 2*i/N)*pulse(t) - v)/(15*ms) : 1")], {"gain": 1.0, "pulse": pulse}


def fed(cells, rate, code):
    source = b2.PoissonGroup(SIZE, rate)
    links = b2.Synapses(source, cells, on_pre=code)
    links.connect(j="i")
    return [cells, source, links]


@listed
def poisson_jumps():
    cells = leaky("dv/dt = -v/(10*ms) : 1 (unless refractory)", refractory=2 * ms)
    return fed(cells, 900 * Hz, "v += gain"), {"gain": 0.1}


@listed
def poisson_conductances():
    cells = leaky("dv/dt = (g*(6 - v) - v)/(20*ms) : 1\ndg/dt = -g/(5*ms) : 1")
    return fed(cells, 300 * Hz, "g += gain"), {"gain": 0.125}


@listed
def white_noise():
    return [leaky("dv/dt = (gain - v)/(10*ms) + 0.3*xi/sqrt(10*ms) : 1")], {"gain": 0.75}


@listed
def adaptive_exponential():
    equations = """
    dv/dt = (10*nS*(-70*mV - v) + 20*pA*exp((v + 50*mV)/(2*mV)) + gain*(1 + i/N) - w)/(200*pF) : volt
    dw/dt = (2*nS*(v + 70*mV) - w)/(100*ms) : amp"""
    cells = NeuronGroup(SIZE, equations, threshold="v > 0*mV", reset="v = -58*mV; w += 30*pA", method="euler")
    cells.v = -70 * mV
    return [cells], {"gain": 260 * pA}


@listed
def izhikevich():
    equations = """dv/dt = (0.04*v**2 + 5*v + 140 - u + gain*(1 + i/N))/ms : 1
                   du/dt = 0.02*(0.2*v - u)/ms : 1"""
    cells = NeuronGroup(SIZE, equations, threshold="v > 30", reset="v = -65; u += 8", method="euler")
    cells.v, cells.u = -65, -13
    return [cells], {"gain": 7.0}


def traub_miles(size, drive, dt):
    equations = f"""
    dv/dt = ({drive} + 100*m**3*h*(50 - v) - 80*n**4*(v + 100) - 0.1*(v + 67))/ms : 1
    dm/dt = (1.28*(1 - m)/exprel(-(v + 54)/4) - 1.4*m/exprel((v + 27)/5))/ms : 1
    dh/dt = (0.128*(1 - h)*exp(-(v + 50)/18) - 4*h/(1 + exp(-(v + 27)/5)))/ms : 1
    dn/dt = (0.16*(1 - n)/exprel(-(v + 52)/5) - 0.5*n*exp(-(v + 57)/40))/ms : 1"""
    cells = NeuronGroup(size, equations, threshold="v > -20", refractory="v > -20", method="rk4", dt=dt)
    cells.v, cells.h = -70, 1
    return cells


@listed
def hodgkin_huxley():
    return [traub_miles(SIZE, "gain*(1 + i/N)", 0.05 * ms)], {"gain": 1.0}


def inhibited():
    """A chaotic network: its exact gradient explodes."""
    b2.seed(3)
    cells = NeuronGroup(
        80,
        """dv/dt = (gain - v + 0.2*exp((v - 0.8)/0.2) - g*v)/(15*ms) : 1 (unless refractory)
           dg/dt = -g/(2*ms) : 1""",
        threshold="v > 1.8", reset="v = 0.5", refractory=1 * ms, method="euler",
    )  # fmt: skip
    cells.v = "rand()"
    loop = b2.Synapses(cells, cells, on_pre="g += 1.5", delay=0.6 * ms)
    loop.connect(p=0.3)
    return DifferentiableNetwork(b2.Network(cells, loop), ["gain"], namespace={"gain": 3.0}), cells


def hard_rate(model, cells, duration):
    spikes = b2.SpikeMonitor(cells)
    model.network.add(spikes)
    count = model.run(np.ones(4) * duration, seed=7, spikes="brian2")[spikes].count
    model.network.remove(spikes)
    return count.mean() / duration
