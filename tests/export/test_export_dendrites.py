"""A SpatialNeuron is written to a script."""

import brian2 as b2
import numpy as np
import pytest
from brian2 import cm, ms, msiemens, ohm, uF, um
from exported import assert_rebuilds, rebuilt

MODEL = """Im = -gl*v + bias : amp/meter**2
           bias = gl*mV*sin(t/ms)*distance/(100*um) : amp/meter**2 (constant over dt)
           dI/dt = -I/tau : amp (point current)
           gl : siemens/meter**2 (constant)"""


@pytest.mark.parametrize("placed", [False, True])
def test_a_branched_cell_gives_the_same_spikes_and_traces(tmp_path, placed):
    tree = b2.Soma(20 * um)
    tree.axon = b2.Cylinder(diameter=1 * um, length=200 * um, n=3)
    tree.L = b2.Section(n=2, diameter=[3, 2, 1] * um, length=[40, 60] * um)
    tree.LR = b2.Cylinder(diameter=1 * um, length=50 * um)
    spiking = {"threshold": "v > 5*mV", "threshold_location": 1, "reset": "I = 0*nA", "refractory": 1 * ms}
    tree = tree.generate_coordinates() if placed else tree
    cell = b2.SpatialNeuron(tree, MODEL, Ri=90 * ohm * cm, name="cell", **spiking)
    cell.gl, cell.Cm = np.linspace(0.2, 1, 7) * msiemens / cm**2, np.linspace(1, 2, 7) * uF / cm**2
    source = b2.SpikeGeneratorGroup(1, [0], [1] * ms)
    links = b2.Synapses(source, cell.L, on_pre="I_post += 0.1*nA")
    links.connect()
    monitors = b2.StateMonitor(cell, "v", True), b2.SpikeMonitor(cell, name="spikes")
    network, names = b2.Network(cell, source, links, monitors), {"tau": 2 * ms}
    copy = rebuilt(network, tmp_path / "first", names)["cell"]
    assert len(copy.L) == 3
    assert ("x" in copy.variables) == placed
    assert len(assert_rebuilds(network, tmp_path / "second", names, 4 * ms)["spikes.t"])
