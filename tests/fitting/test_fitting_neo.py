"""Recordings through Neo."""

import neo
import numpy as np
import pytest
import quantities as pq
from brian2 import Network, NeuronGroup, ms, mV, pA, second

from brian2_gradsyn import DifferentiableNetwork
from brian2_gradsyn.fitting import Residuals, coincidence_factor, detect_spikes, read_recording

pytestmark = pytest.mark.extras


def signal(values, units, **settings):
    return neo.AnalogSignal(np.array(values, float).T, units=units, sampling_period=0.5 * pq.ms, **settings)


def write(path, sweeps):
    block = neo.Block()
    for signals in sweeps:
        block.segments.append(segment := neo.Segment())
        segment.analogsignals.extend(signals)
    neo.io.NeoMatlabIO(str(path)).write_block(block)
    return path


def test_a_file_gives_each_sweeps_voltage_and_current(tmp_path):
    sweeps = [
        [signal([[k] * n, [7] * n], "nA"), signal([20] * n, "degC"), signal([[-70] * n, [-50] * n], "mV")]
        for k, n in ((1, 10), (2, 15))
    ]
    path = write(tmp_path / "cell.mat", sweeps)
    voltage, current, dt = read_recording(path)
    assert dt / ms == pytest.approx(0.5)
    np.testing.assert_allclose(voltage[0] / mV, [-70] * 10)
    np.testing.assert_allclose(current[1] / pA, [2000] * 15)
    np.testing.assert_allclose(read_recording(path, channel=1).voltage[1] / mV, [-50] * 15)
    with pytest.raises(ValueError, match="no voltage in channel 2"):
        read_recording(path, channel=2)
    with pytest.raises(ValueError, match="1 sweeps of voltage and 0 of current"):
        read_recording(write(tmp_path / "half.mat", [[signal([1, 2], "mV")]]))
    with pytest.raises(FileNotFoundError):
        read_recording(tmp_path / "none.abf")


def test_signals_and_trains_count_from_their_start():
    trace = signal([-70] * 20 + [-25, 20, -25] + [-70] * 20, "mV", t_start=3 * pq.s)
    np.testing.assert_allclose(detect_spikes(trace) / ms, [10])
    train = neo.SpikeTrain([3.01], units="s", t_start=3, t_stop=4)
    assert coincidence_factor(train, [10] * ms, 1 * second) == pytest.approx(1)


def test_a_list_of_signals_is_trials_unless_they_are_too_narrow():
    group = NeuronGroup(2, "dv/dt = -v/tau : volt", method="euler", namespace={"tau": 5 * ms})
    model = DifferentiableNetwork(Network(group), ["tau"], threads=1)
    signals = [signal([1, 2, 3], "mV"), signal([4, 5, 6, 7], "mV")]
    for part, trials, steps in ((group[:1], 2, [15, 20]), (group, 1, [20, 20])):
        target = Residuals(model, part, "v", signals)._target
        assert (target.trials, list(target.steps)) == (trials, steps)
        np.testing.assert_allclose(target.values[target.sampled], np.arange(1, 8) * 1e-3)
