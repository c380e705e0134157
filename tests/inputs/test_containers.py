"""The containers of other libraries give what their arrays give."""

import functools

import brian2 as b2
import numpy as np
import pytest
from brian2 import ms, mV
from hypothesis import given, settings
from hypothesis import strategies as st

from brian2_gradsyn import DifferentiableNetwork
from brian2_gradsyn.data import Batches
from brian2_gradsyn.losses import TraceLoss


@functools.cache
def cell():
    stimulus = b2.TimedArray([0.0], dt=1 * ms)
    neuron = b2.NeuronGroup(1, "dv/dt = (stimulus(t) - v)/(5*ms) : 1", method="euler", dt=1 * ms)
    model = DifferentiableNetwork(b2.Network(neuron), namespace={"stimulus": stimulus})
    return model, stimulus, neuron, TraceLoss(neuron, "v")


def contained(array, form, index):
    import pandas as pd
    import torch

    table = (pd.DataFrame if array.ndim == 2 else pd.Series)(array, index=index)
    return {
        "table": table,
        "nullable": table.astype("Float64"),
        "series of rows": pd.Series(list(array), index=index),
        "rows of series": [table.iloc[k] for k in range(len(array))],
        "tensor": torch.tensor(array, requires_grad=True),
        "tensors": list(torch.tensor(array)),
        "unmasked": np.ma.masked_greater(array, 2),
    }[form]


FORMS = st.sampled_from(
    ["table", "nullable", "series of rows", "rows of series", "tensor", "tensors", "unmasked"]
)


@pytest.mark.extras
@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.tuples(FORMS, FORMS, FORMS), st.permutations(range(7)), st.sampled_from([4, 6]))
def test_trials_go_by_position_in_any_container(forms, labels, steps):
    model, stimulus, neuron, loss = cell()
    rng = np.random.default_rng(0)
    plain = {stimulus: rng.random((4, steps)), neuron.v: rng.random(4), loss: rng.random((4, steps))}
    other = {key: contained(x, form, labels[:4]) for (key, x), form in zip(plain.items(), forms, strict=True)}
    assert model.loss(loss, 6 * ms, other) == model.loss(loss, 6 * ms, plain)
    assert model.loss(loss, 6 * ms, Batches(other, 3)[0]) == model.loss(loss, 6 * ms, Batches(plain, 3)[0])


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.lists(st.booleans(), min_size=5, max_size=5))
def test_a_mask_is_a_gap_in_a_target(gaps):
    model, _, neuron, loss = cell()
    target = np.ma.array(np.arange(1, 7), mask=[False, *gaps])
    wanted = pytest.approx(np.mean(target.compressed() ** 2))  # v stays 0
    assert model.loss(TraceLoss(neuron, "v", target), 6 * ms) == wanted
    for targets in ([target], target[None], Batches({loss: target[None]}, 1)[0][loss], [list(target)]):
        assert model.loss(loss, 6 * ms, {loss: targets}) == wanted


def test_a_mask_is_refused_where_it_has_no_meaning():
    model, stimulus, neuron, loss = cell()
    masked = np.ma.masked_greater([[1.0, 9]], 5)
    for batch in ({stimulus: masked}, {stimulus: list(masked)}, {neuron.v: masked[:, 1]}):
        with pytest.raises(ValueError, match="masked"):
            model.loss(loss, 6 * ms, batch | {loss: [[0.0]]})
    with pytest.raises(b2.DimensionMismatchError, match="filled"):
        model.loss(TraceLoss(neuron, "v*mV", masked * mV), 6 * ms)
