"""brian2modelfitting's side of fitting.py, in an environment of its own, since it needs older libraries.

It fits spike times, with its default optimizer, on the standalone device. Compiling is not counted.
"""

import json
import os
import sys
from pathlib import Path

import fitting_cells as cells
import numpy as np
from brian2 import amp, get_dimensions, ms, second, set_device, volt
from brian2modelfitting import GammaFactor, NevergradOptimizer, SpikeFitter


def processor_time():
    return sum(os.times()[:4])


def main(path):
    job = json.loads(path.read_text())
    neuron = cells.NEURONS[job["neuron"]]
    set_device("cpp_standalone", directory="standalone")
    equations = neuron.equations.replace("I(t)", "I")
    for name, values in neuron.parameters.items():
        dim = get_dimensions(values)
        equations += f"\n{name} : {1 if dim.is_dimensionless else repr(dim)} (constant)"
    # Its measure divides by the recorded rate, so silent sweeps have to go.
    spiking = [k for k, times in enumerate(job["spikes"]) if times]
    current, spikes = (
        np.array(job["current"])[spiking],
        [np.array(job["spikes"][k]) * second for k in spiking],
    )
    settings = {"threshold": "v > 0*mV", "refractory": "v > 0*mV", "reset": None} | neuron.settings
    initial = {"v": job["rest"] * volt} | neuron.initial
    fitter = SpikeFitter(
        equations, current * amp, spikes, cells.DT, param_init=initial, use_units=False, **settings
    )
    metric = GammaFactor(4 * ms, current.shape[1] * cells.DT)
    bounds = {name: [values[1], values[2]] for name, values in neuron.parameters.items()}
    fitter.fit(NevergradOptimizer(), metric, callback=None, **bounds)
    found = []
    for seed, seconds in enumerate(job["seconds"]):
        np.random.seed(seed)
        end = processor_time() + seconds
        best, _ = fitter.fit(
            NevergradOptimizer(),
            metric,
            10**6,
            lambda *_, end=end: processor_time() > end,
            restart=True,
            **bounds,
        )
        print(f"  brian2modelfitting ran {fitter.iteration} rounds of 30", flush=True)
        found.append([float(best[name]) for name in neuron.parameters])
    path.write_text(json.dumps(found))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
