"""The default widths steer clear of the chains and loops of jumps that do not converge."""

import numpy as np
import pytest
from brian2 import Network, NeuronGroup, Synapses, ms

from brian2_gradsyn import DifferentiableNetwork, IntegralLoss
from brian2_gradsyn._evaluation import Evaluation
from brian2_gradsyn._runtime.zones import given_widths, steered_widths

EQUATIONS = "dv/dt = (drive - v)/(8*ms) : 1\ndy/dt = -y/(4*ms) : 1"


def widths(links, trained=False, given=None, reading="y"):
    """Each link is its source, its target, its code, and any delay."""
    groups = [NeuronGroup(3, EQUATIONS, threshold="v > 1", reset="v = 0", method="euler") for _ in range(4)]
    synapses = []
    for source, target, code, *delay in links:
        synapses.append(Synapses(groups[source], groups[target], on_pre=code, delay=(delay or [None])[0]))
        synapses[-1].connect("i != j")
    model = DifferentiableNetwork(
        Network(groups, synapses),
        ["drive", *["w"] * trained],
        active_zone={groups[k]: width for k, width in (given or {}).items()},
        namespace={"drive": 2.0, "w": 0.01},
    )
    trials = Evaluation(model._engine, IntegralLoss(groups[3], reading), "reverse", 1 * ms, None, 0).trials
    step = trials.built.step
    free = step.plan.zones.keys() - given_widths(model.active_zone, step.plan).keys()
    found = {e.group.brian.id: x for e, x in steered_widths(step, trials.values, free).items()}
    return [found[group.id] for group in groups]


CHAIN = [(0, 1, "v = 1.3"), (1, 2, "v += w"), (2, 3, "v += w")]


@pytest.mark.parametrize(
    ("links", "options", "expected"),
    [
        (CHAIN, {}, [0.1, 0, 0, 0.1]),
        (CHAIN, {"given": {1: 0.2}}, [0.1, 0.2, 0.1, 0.1]),
        (CHAIN[1:], {}, [0.1] * 4),
        (CHAIN[1:], {"given": {1: 0}}, [0.1, 0, 0, 0.1]),
        ([(0, 1, "v = 1.3"), (1, 3, "y += w")], {}, [0.1] * 4),
        ([(0, 1, "v = 1.3"), (1, 3, "y += w")], {"reading": "y**2"}, [0.1, 0, 0.1, 0.1]),
        ([(1, 1, "v += w")], {}, [0.1] * 4),
        ([(1, 1, "v += w")], {"trained": True}, [0.1, 0, 0.1, 0.1]),
        ([(1, 1, "v += w", 1 * ms)], {"trained": True}, [0.1] * 4),
        ([(1, 1, "v -= 9*w")], {"given": {1: 0.1}}, [0.1] * 4),
        ([(0, 1, "v += w"), (1, 1, "v -= 9*w"), (1, 2, "v += w"), (2, 3, "v += w")], {}, [0.1, 0, 0, 0.1]),
        ([(0, 1, "v += w"), (1, 0, "v += 90*w")], {}, [0, 0, 0.1, 0.1]),
    ],
)
def test_only_the_groups_concerned_lose_their_zone(links, options, expected):
    np.testing.assert_allclose(widths(links, **options), expected)
