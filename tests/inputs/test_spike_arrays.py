"""Arrays of 0 and 1 as input, and dropping and jittering spikes."""

import brian2 as b2
import numpy as np
import pytest
from brian2 import ms
from hypothesis import given, settings
from hypothesis import strategies as st

from brian2_gradsyn import DifferentiableNetwork
from brian2_gradsyn.data import Batches

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning")


def echo(size=3, period=0 * ms):
    source = b2.SpikeGeneratorGroup(size, [], [] * ms, dt=1 * ms, period=period)
    monitor = b2.SpikeMonitor(source)
    model = DifferentiableNetwork(b2.Network(source, monitor))

    def run(trials, steps):
        found = model.run(steps * ms, {source: trials})[monitor]
        raster = np.zeros((len(trials), steps, size), int)
        np.add.at(raster, (found.trial, np.rint((found.t - model.network.t) / ms).astype(int), found.i), 1)
        return raster

    return source, model.network, run


def as_pairs(raster):
    return [(neurons, steps * ms) for steps, neurons in map(np.nonzero, raster)]


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 99), st.sampled_from([bool, np.uint8, np.float32]), st.sampled_from([0, 7]))
def test_an_array_fills_the_steps_of_the_trial(seed, dtype, earlier):
    _, network, run = echo()
    network.t_ = earlier * 1e-3
    raster = (np.random.default_rng(seed).random((4, 9, 3)) < 0.3).astype(dtype)
    assert np.array_equal(run(raster, 9), raster)
    assert np.array_equal(run(np.asfortranarray(raster), 6), raster[:, :6])
    raster[1, 5:] = 0
    assert np.array_equal(run([raster[0], raster[1, :5]], 9), raster[:2])


@pytest.mark.parametrize(
    "trials, error, words",
    [
        (np.zeros((2, 3, 8)), ValueError, r"\[time, 3 neurons\]. Swap"),
        (np.zeros((8, 3)), ValueError, r"\[trial, time, 3 neurons\]"),
        (np.full((1, 8, 3), 2), ValueError, "holds 2.*only 0 and 1"),
        (np.full((1, 8, 3), np.nan), ValueError, "holds nan"),
        (np.ma.masked_equal(np.ones((1, 8, 3)), 1), ValueError, "masked"),
        (np.zeros((1, 3, 3)), UserWarning, "as many steps as neurons"),
        (np.zeros((1, 4, 3)), UserWarning, "first half.*dt"),
    ],
)
def test_an_array_that_may_be_misread_is_named(trials, error, words):
    with pytest.raises(error, match=words):
        echo()[2](trials, 8)


@pytest.mark.parametrize("form", [np.array, as_pairs])
def test_spikes_are_dropped_and_moved_as_asked(form):
    source, _, run = echo(400)
    raster = np.zeros((10, 41, 400), bool)
    raster[:, 20] = True
    trials = form(raster)
    found = run(Batches({source: trials}, 10, drop=0.25, jitter=3 * ms)[0][source], 41)
    steps = np.nonzero(found)[1]
    assert len(steps) / 4000 == pytest.approx(0.75, abs=0.02) and found.sum(axis=1).max() == 1
    assert steps.mean() == pytest.approx(20, abs=0.15) and steps.std() == pytest.approx(3, abs=0.15)
    assert set(np.nonzero(run(Batches({source: trials}, 10, drop=0.5)[0][source], 41))[1]) == {20}
    assert np.array_equal(run(trials, 41), raster)


@pytest.mark.parametrize("form", [np.array, as_pairs])
def test_augmentation_depends_only_on_the_seed_and_the_step(form):
    source, _, run = echo(period=12 * ms)
    raster = np.random.default_rng(0).random((4, 12, 3)) < 0.7  # crowded, so that spikes collide
    raster[2] = False
    first, again, other = (
        Batches({source: form(raster), "y": np.arange(4)}, 4, shuffle=False, seed=s, drop=0.1, jitter=2 * ms)
        for s in (1, 1, 2)
    )
    seen = [run(first[step][source], 12) for step in range(3)]
    assert np.array_equal(run(again[2][source], 12), seen[2]) and list(again[2]["y"]) == [0, 1, 2, 3]
    assert len({x.tobytes() for x in [*seen, run(other[0][source], 12)]}) == 4


@pytest.mark.parametrize(
    "options, error, words",
    [
        ({"drop": 1}, ValueError, "probability"),
        ({"jitter": -1 * ms}, ValueError, "jitter"),
        ({"jitter": 1}, b2.DimensionMismatchError, "jitter"),
        ({"drop": 0.1}, ValueError, "no key is a SpikeGeneratorGroup"),
    ],
)
def test_bad_augmentation_is_named(options, error, words):
    with pytest.raises(error, match=words):
        Batches({"x": [1]}, 1, **options)
