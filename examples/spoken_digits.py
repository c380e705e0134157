"""Recognise spoken digits with a recurrent network of adaptive integrate-and-fire neurons.

Give the folder `recordings` of the Free Spoken Digit Dataset, by Jakobovski and its contributors:
https://github.com/Jakobovski/free-spoken-digit-dataset. A bank of filters turns each sound into spikes.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from brian2 import Hz, Network, NeuronGroup, SpikeGeneratorGroup, SpikeMonitor, StateMonitor, Synapses, ms, prefs
from scipy import signal
from scipy.io import wavfile

from brian2_gradsyn import DifferentiableNetwork, train
from brian2_gradsyn.data import Batches
from brian2_gradsyn.export import write_script
from brian2_gradsyn.losses import CrossEntropyLoss
from brian2_gradsyn.training import initialize

DT, BANDS, HIDDEN, DIGITS = 5 * ms, 64, 128, 10
BATCH, STEPS = 32, 3000
#: In bands, and as a factor: how much another speaker's voice may be higher or lower, and faster or slower.
PITCH, PACE = 3, 1.3


def build(rng):
    ear = SpikeGeneratorGroup(BANDS, [], [] * ms, dt=DT, name="ear")
    readout = NeuronGroup(DIGITS, "dy/dt = -y/(30*ms) : 1", method="exact", dt=DT, name="readout")
    network = Network(ear, readout, StateMonitor(readout, "y", record=True, name="trace"))
    for name in ("first", "second"):
        layer = NeuronGroup(
            HIDDEN,
            """dv/dt = (-v - u)/tau_v : 1
            du/dt = (a*v - u)/tau_u : 1
            tau_v : second (constant)
            tau_u : second (constant)
            a : 1 (constant)""",
            threshold="v > 1", reset="v = 0; u += 0.2", method="rk2", dt=DT, name=name,
        )  # fmt: skip
        layer.tau_v, layer.tau_u = rng.uniform(15, 60, HIDDEN) * ms, rng.uniform(60, 300, HIDDEN) * ms
        layer.a = rng.uniform(0, 5, HIDDEN)
        network.add(layer)
    for pre, post, size in [("ear", "first", 0.1), ("first", "second", 0.1), ("second", "readout", 0.1)]:
        code = "y += w" if post == "readout" else "v += w"
        synapses = Synapses(network[pre], network[post], "w : 1", on_pre=code, dt=DT, name=f"{pre}_to_{post}")
        synapses.connect()
        synapses.w = rng.normal(0, size, len(synapses))
        network.add(synapses)
    return network
