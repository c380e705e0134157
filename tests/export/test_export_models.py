"""The zoo and the random networks give the same recordings from their scripts, bit for bit."""

import os

import pytest
import zoo
from brian2 import ms
from compiler.test_random_networks import networks
from exported import assert_rebuilds
from hypothesis import HealthCheck, Phase, given, settings

from brian2_gradsyn.errors import UnsupportedModelError

MODELS = zoo.DETERMINISTIC | zoo.NOISY
#: To run each model for its whole duration, and this many random networks.
THOROUGH = int(os.environ.get("RANDOM_NETWORKS", 0))


@pytest.mark.parametrize("name", MODELS)
def test_a_model_of_the_zoo(tmp_path, name):
    case = MODELS[name]()
    arguments = case.model.network, tmp_path, case.model.namespace, case.duration if THOROUGH else 12 * ms
    if any(callable(value) and not hasattr(value, "values") for value in case.model.namespace.values()):
        with pytest.raises(UnsupportedModelError, match="is defined in Python"):
            assert_rebuilds(*arguments)
    else:
        assert assert_rebuilds(*arguments)


@settings(
    max_examples=THOROUGH or 4,
    deadline=None,
    derandomize=True,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.generate],
)
@given(networks())
def test_a_random_network(tmp_path_factory, network):
    model, _ = network
    assert assert_rebuilds(model.network, tmp_path_factory.mktemp("script"), model.namespace, 20 * ms)
