"""Hold an exported script to the network that it was written from."""

import runpy

import brian2 as b2
import numpy as np
from brian2 import StateMonitor, ms

from brian2_gradsyn.export import write_script


def recordings(network):
    monitors = (StateMonitor, b2.EventMonitor, b2.PopulationRateMonitor)
    return {
        f"{monitor.name}.{name}": values
        for monitor in network.sorted_objects
        if isinstance(monitor, monitors)
        for name, values in monitor.get_states(units=False).items()
    }


def assert_same(found, expected, rtol=0.0):
    assert set(found) == set(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=rtol, atol=rtol * 1e-15, err_msg=name)


def rebuilt(network, folder, namespace=None):
    return runpy.run_path(str(write_script(network, folder, namespace=namespace or {})))["build"]()


def assert_rebuilds(network, folder, namespace=None, duration=10 * ms):
    copy = rebuilt(network, folder, namespace)
    for each, names in ((network, namespace or {}), (copy, {})):
        b2.seed(3)
        each.run(duration, namespace=names)
    assert_same(recordings(copy), recordings(network))
    return recordings(copy)
