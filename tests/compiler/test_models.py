"""Every feature of Brian2's language, against stock Brian2, finite differences and forward mode."""

import pytest
from oracles import assert_same_as_brian2, assert_same_as_differences, assert_same_as_forward_mode
from zoo import DETERMINISTIC, NOISY

pytestmark = pytest.mark.filterwarnings("ignore::brian2_gradsyn.GradientWarning")
ALL = DETERMINISTIC | NOISY


@pytest.mark.parametrize("name", DETERMINISTIC)
def test_hard_spikes_are_those_of_stock_brian2(name):
    case = DETERMINISTIC[name]()
    result = assert_same_as_brian2(case.model, case.duration / 2)
    assert all(len(record.t) for record in result.values())
    # A trial goes on from where the network is, with its refractory neurons and its spikes in flight.
    assert_same_as_brian2(case.model, case.duration / 2)


@pytest.mark.parametrize("name", ALL)
def test_the_gradient_is_that_of_the_loss(name):
    case = ALL[name]()
    for width in (None, 0):
        case.model.active_zone = width
        gradient = assert_same_as_differences(case.model, case.loss, case.duration)
        assert_same_as_forward_mode(case.model, case.loss, case.duration, gradient)
