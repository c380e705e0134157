"""A decision network with Poisson input is fitted to a psychometric curve, through a protocol of three runs.

Two pools excite themselves slowly and share inhibition, as in attractor models of choice. They rest, see a
stimulus, and choose after a delay. The stimulus's rates and its sensitivity to coherence are trained until
the share of choices for pool A follows a curve. Each trial runs many circuits, and so gives that share.
"""

import argparse

import numpy as np
from brian2 import (
    Hz,
    Network,
    NeuronGroup,
    PoissonInput,
    StateMonitor,
    Synapses,
    ms,
    prefs,
    seed,
)
from scipy.special import expit

from brian2_gradsyn import DifferentiableNetwork, Protocol, train
from brian2_gradsyn.losses import FunctionLoss

DT, CIRCUITS, POOL, INHIBITORY = 1 * ms, 32, 8, 4
REST, STIMULUS, DELAY = 100 * ms, 300 * ms, 100 * ms
COHERENCES = np.array([-0.4, -0.2, 0, 0.2, 0.4])
CURVE = expit(6 * COHERENCES + 0.6)
#: The lead of one pool, in spikes, over which a soft choice turns from B to A.
SOFTNESS = 0.7


def build():
    size = 2 * POOL + INHIBITORY
    cells = NeuronGroup(
        CIRCUITS * size,
        """dv/dt = (slow - fast - v)/(20*ms) : 1
        dslow/dt = -slow/(60*ms) : 1
        dfast/dt = -fast/(10*ms) : 1
        circuit : integer (constant)
        side : 1 (constant)""",
        threshold="v > 1",
        reset="v = 0",
        method="exact",
        dt=DT,
    )
    cells.circuit = np.repeat(np.arange(CIRCUITS), size)
    cells.side = np.tile(np.repeat([1, -1, 0], [POOL, POOL, INHIBITORY]), CIRCUITS)
    background = PoissonInput(cells, "v", 100, 8 * Hz, 0.05)
    senses = NeuronGroup(
        len(cells),
        "rate : Hz\nside : 1 (constant)\ncoherence : 1 (shared)",
        threshold="rand() < rate*dt",
        dt=DT,
    )
    senses.side = cells.side[:]
    choice = NeuronGroup(CIRCUITS, "dlead/dt = -lead/(100*ms) : 1", method="exact", dt=DT)
    network = Network(cells, background, senses, choice)
    together = "circuit_pre == circuit_post and "
    for source, target, code, condition in (
        (senses, cells, "v_post += 0.1", "i == j and side_post != 0"),
        (cells, cells, "slow_post += 0.025", together + "side_pre*side_post > 0"),
        (cells, cells, "slow_post += 0.015", together + "side_pre != 0 and side_post == 0"),
        (cells, cells, "fast_post += 0.3", together + "side_pre == 0 and side_post != 0"),
        (cells, choice, "lead_post += side_pre", "circuit_pre == j and side_pre != 0"),
    ):
        synapses = Synapses(source, target, on_pre=code, dt=DT)
        synapses.connect(condition)
        network.add(synapses)
    protocol = Protocol().set(cells, v="rand()").run(REST)
    protocol.set(senses, rate="rate_A*int(side > 0) + rate_B*int(side < 0) + side*sensitivity*coherence").run(
        STIMULUS
    )
    protocol.set(senses, rate=0 * Hz).run(DELAY)
    return network, protocol, senses, choice


def distance_from_curve(lead, share):
    soft = expit(lead[:, -1] / SOFTNESS)
    error, slope = soft.mean() - share, np.zeros_like(lead)
    slope[:, -1] = 2 * error * soft * (1 - soft) / (SOFTNESS * len(soft))
    return error**2, slope


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="fewer steps, and no run in stock Brian2")
    arguments = parser.parse_args()
    steps = 40 if arguments.quick else 150
    prefs.codegen.target = "numpy"
    seed(arguments.seed)

    network, protocol, senses, choice = build()
    network.add(trace := StateMonitor(choice, "lead", True))
    names = {"sensitivity": 40 * Hz, "rate_A": 145 * Hz, "rate_B": 155 * Hz}
    model = DifferentiableNetwork(network, list(names), namespace=names, dtype=np.float32)
    loss = FunctionLoss(distance_from_curve, (choice, "lead"), takes_data=True)

    def report(title, shares):
        print(f"{title:<24}{np.round(shares, 2)}  mean distance {np.abs(shares - CURVE).mean():.3f}")

    def shares_with_hard_spikes():
        trials = {senses.coherence: np.repeat(COHERENCES, 20)}
        lead = model.run(protocol, trials, seed=arguments.seed, spikes="brian2")[trace].lead[..., -1]
        return (lead > 0).reshape(len(COHERENCES), -1).mean(axis=1)

    before = shares_with_hard_spikes()
    train(
        model, loss, protocol, {senses.coherence: COHERENCES, loss: CURVE}, steps=steps, seed=arguments.seed
    )
    print(", ".join(f"{name} = {value / Hz:.1f} Hz" for name, value in names.items()))
    report("Target", CURVE)
    report("Before, hard spikes", before)
    report("After, hard spikes", shares_with_hard_spikes())
    if arguments.quick:
        return

    network.store()
    chosen = []
    for coherence in np.repeat(COHERENCES, 2):
        network.restore()
        senses.coherence = coherence
        protocol.play(network, names)
        chosen.append(choice.lead[:] > 0)
    report("After, stock Brian2", np.reshape(chosen, (len(COHERENCES), -1)).mean(axis=1))


if __name__ == "__main__":
    main()
