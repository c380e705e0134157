"""Print the table of random events in docs/method.md."""

import warnings

import numpy as np
from brian2 import BrianLogger, Hz, Network, NeuronGroup, PoissonGroup, Synapses, ms

from brian2_gradsyn import DifferentiableNetwork, GradientWarning, IntegralLoss
from brian2_gradsyn.losses import RateLoss

SIZE, TRIALS = 100, np.full(40, 300) * ms
CONDUCTANCE = "dv/dt = (g*(6 - v) - v)/(20*ms) : 1\ndg/dt = -g/(5*ms) : 1"


def fed(cells, rate, code):
    source = PoissonGroup(SIZE, f"gain*{rate}*Hz")
    links = Synapses(source, cells, on_pre=code)
    links.connect(j="i")
    return [cells, source, links]


def trace(expression, code="y += 1"):
    cells = NeuronGroup(SIZE, "dy/dt = -y/(10*ms) : 1", method="euler")
    return fed(cells, 50, code), IntegralLoss(cells, expression)


def firing(equations, threshold="v > 1", source=None, **options):
    cells = NeuronGroup(SIZE, equations, threshold=threshold, reset="v = 0", method="euler", **options)
    return fed(cells, *source) if source else [cells], RateLoss(cells, 0 * Hz, population=True)


def escape(width):
    return firing("dv/dt = (gain - v)/(10*ms) : 1", f"rand() < 100*Hz*exp((v - 1)/{width})*dt")


CASES = {
    "`y**2` of a 10 ms trace, with `y += 1` at 50 Hz": lambda: trace("y**2"),
    "`y**4` of it": lambda: trace("y**4"),
    "`tanh(3*y)` of it": lambda: trace("tanh(3*y)"),
    "`y`, with `y += 0.6*(1 - y)`": lambda: trace("y", "y += 0.6*(1 - y)"),
    "200 Hz with a refractory period of 4 ms": lambda: firing(
        "v : 1", "rand() < gain*200*Hz*dt", refractory=4 * ms
    ),
    "escape noise `exp(v/0.2)`, with a reset by 1": lambda: escape(0.2),
    "escape noise `exp(v/0.05)`": lambda: escape(0.05),
    "LIF rate, driven above threshold by conductances": lambda: firing(
        CONDUCTANCE, source=(2000, "g += 0.04")
    ),
    "LIF rate, driven by their fluctuations": lambda: firing(CONDUCTANCE, source=(300, "g += 0.125")),
    "LIF rate, driven by `v += 0.1`": lambda: firing("dv/dt = -v/(10*ms) : 1", source=(900, "v += 0.1")),
}


def ratios(objects, loss):
    model = DifferentiableNetwork(Network(objects), ["gain"], namespace={"gain": 1.0}, threads=1)
    slopes = [model.gradient(loss, TRIALS, seed=1, direction=x)[1]["gain"] for x in ("exact", "surrogate")]
    ends = []
    for gain in (0.95, 1.05):
        model.parameters[0].set(gain)
        # The surrogate's value is the loss with Brian2's own step.
        ends.append(model.gradient(loss, TRIALS, seed=2, direction="surrogate")[0])
    return [float(slope / (ends[1] - ends[0]) * 0.1) for slope in slopes]


if __name__ == "__main__":
    BrianLogger.suppress_name("unused_brian_object")
    warnings.simplefilter("ignore", GradientWarning)
    print("| Loss and model | exact | surrogate |\n|---|--:|--:|")
    for name, build in CASES.items():
        print(f"| {name} |", " | ".join(f"{x:.2f}" for x in ratios(*build())), "|", flush=True)
