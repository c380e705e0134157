"""A Brian2 network as a layer, with the real PyTorch."""

import copy

import numpy as np
import pytest
from brian2 import DimensionMismatchError, Network, NeuronGroup, StateMonitor, ms, mV, nA
from layer_for_adapters import DURATION, STEPS, as_batch, data, layer

from brian2_gradsyn import DifferentiableNetwork

pytestmark = pytest.mark.extras


@pytest.fixture(scope="module")
def torch():
    import torch

    return torch


def module_of(built, settings, **options):
    from brian2_gradsyn.torch import NetworkModule

    return NetworkModule(built.model, DURATION, **settings | options)


def test_traces_and_spike_trains_pass_gradcheck_in_parameters_and_inputs(torch):
    built = layer()
    module = module_of(built, built.recording, dtype=torch.float64)

    def outputs(w, tau, current, start):
        values = {"values.0": w, "values.1": tau}
        trace, spikes = torch.func.functional_call(module, values, (current, start), {"seed": 3})
        return trace[..., ::50], spikes @ torch.linspace(1, 0, STEPS, dtype=torch.float64)

    tensors = [*module.values, *(torch.tensor(x, requires_grad=True) for x in data()[:2])]
    assert torch.autograd.gradcheck(outputs, tensors, eps=1e-6, atol=1e-7, rtol=1e-4)


def test_outputs_are_the_models_in_the_given_units(torch):
    built = layer()
    current, start = data()[:2]
    trace, spikes = module_of(built, built.recording)(torch.tensor(current), torch.tensor(start), seed=3)
    result = built.model.run(DURATION, {built.stimulus: current * nA, built.start: start * mV}, seed=3)
    assert trace.dtype == torch.float32 and spikes.shape == (2, 3, STEPS)
    np.testing.assert_allclose(trace.detach(), result[built.trace].x / mV, atol=1e-4)
    extra = spikes.detach().sum(-1).numpy() - result[built.spikes].count
    assert result[built.spikes].count.min() > 1 and (np.abs(extra - 0.25) < 0.76).all()


def test_a_loss_has_the_models_gradient_and_one_by_its_inputs(torch):
    built = layer()
    module = module_of(built, built.classifying, dtype=torch.float64)
    current, *others = (torch.tensor(x) for x in data())
    value = module(current.requires_grad_(), *others, seed=3)
    (2 * value).backward()
    expected, gradient = built.model.gradient(built.loss, DURATION, as_batch(built), seed=3)
    assert value.item() == pytest.approx(expected)
    np.testing.assert_allclose(module.parameter(built.links.w).grad, 2 * gradient[built.links.w] * mV)
    np.testing.assert_allclose(module.parameter("tau").grad, 2 * gradient["tau"] * ms)
    assert torch.autograd.gradcheck(lambda x: module(x, *others, seed=3), current, atol=1e-7, rtol=1e-4)


def test_training_changes_the_brian2_objects_only_in_write(torch):
    torch.manual_seed(0)
    built = layer()
    module, before = module_of(built, built.classifying), built.links.w[:].copy()
    encoder, (_, *others) = torch.nn.Linear(2, 12), (torch.tensor(x) for x in data())
    optimizer, losses = torch.optim.Adam([*encoder.parameters(), *module.parameters()], lr=0.05), []
    for _ in range(40):
        optimizer.zero_grad()
        losses.append(module(torch.sigmoid(encoder(torch.eye(2))).reshape(2, 4, 3), *others))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] / 3
    assert (built.links.w[:] == before).all() and built.namespace["tau"] == 8 * ms
    module.write()
    np.testing.assert_allclose(built.links.w / mV, module.values[0].detach())
    assert built.namespace["tau"] != 8 * ms
    fresh = module_of(other := layer(), other.classifying)
    fresh.load_state_dict(module.state_dict())
    assert torch.equal(fresh.values[0], module.values[0])
    fresh.read()
    np.testing.assert_allclose(fresh.values[0].detach(), before / mV, rtol=1e-6)


def test_a_deep_copy_has_its_own_values(torch):
    built = layer()
    module = module_of(built, built.recording)
    twin = copy.deepcopy(module)
    twin.values[0].data.zero_()
    assert module(*data()[:2])[0].any() and not twin(*data()[:2])[0].any()


def test_noise_follows_pytorchs_seed(torch):
    built = layer()
    module, inputs = module_of(built, built.recording), [torch.tensor(x) for x in data()[:2]]
    runs = [(torch.manual_seed(seed), module(*inputs)[0])[1] for seed in (0, 0, 1)]
    assert torch.equal(runs[0], runs[1]) and not torch.equal(runs[0], runs[2])


def test_a_change_between_the_passes_is_noticed(torch):
    built = layer()
    trace, _ = module_of(built, built.recording)(*data()[:2])
    built.model.active_zone = 1 * mV
    with pytest.raises(RuntimeError, match="other outputs now"):
        trace.sum().backward()


def test_bad_calls_are_refused(torch):
    built = layer()
    module, (current, start, raster, labels) = module_of(built, built.classifying), data()
    with pytest.raises(TypeError, match="no gradient by the input for SpikeGeneratorGroup 'source'"):
        module(current, start, torch.tensor(raster * 1.0, requires_grad=True), labels)
    with pytest.raises(ValueError, match="only 0 and 1"):
        module(current, start, raster * 0.5, labels)
    with pytest.raises(ValueError, match="stimulus.*NaN"):
        module(current * np.nan, start, raster, labels)
    with pytest.raises(ValueError, match="given twice"):
        module(*data(), batch={built.stimulus: current * nA})
    with pytest.raises(TypeError, match="Got 1 inputs"):
        module(current)


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        (lambda b: {"units": {b.stimulus: nA, b.start: mV}}, ValueError, "links.w is measured in volt"),
        (lambda b: {"units": b.units | {"tau": mV}}, DimensionMismatchError, "unit of tau"),
        (lambda b: {"units": b.units | {"tua": ms}}, KeyError, "entry for tua"),
        (lambda b: {"outputs": b.readout}, TypeError, "outputs is a StateMonitor"),
        (lambda b: {"outputs": (b.trace, "v")}, ValueError, r"records \['x'\]"),
        (lambda b: {"outputs": StateMonitor(b.cells, "v", 0)}, ValueError, "not in the network"),
        (lambda b: {"inputs": ["stimulus"]}, TypeError, "entry of type str"),
    ],
)
def test_bad_settings_are_refused(change, error, cause):
    built = layer()
    with pytest.raises(error, match=cause):
        module_of(built, built.recording, **change(built))


def test_slices_of_one_variable_are_separate_inputs(torch):
    from brian2_gradsyn.torch import NetworkModule

    cells = NeuronGroup(3, "dv/dt = -v/ms : 1", method="euler")
    trace = StateMonitor(cells, "v", record=True)
    model = DifferentiableNetwork(Network(cells, trace))
    layer = NetworkModule(model, 1 * ms, inputs=[cells[2:].v, cells[:2].v], outputs=trace)
    last, rest = (torch.tensor([x], requires_grad=True) for x in ([3.0], [1.0, 2.0]))
    start = layer(last, rest)[0, :, 0]
    (start**2).sum().backward()
    assert start.tolist() == [1, 2, 3] and (last.grad.tolist(), rest.grad.tolist()) == ([[6]], [[2, 4]])
    with pytest.raises(ValueError, match="overlap"):
        NetworkModule(model, 1 * ms, inputs=[cells.v, cells[1:].v], outputs=trace)


def test_the_surrogate_gives_hard_spikes_and_the_gradient_of_the_model(torch):
    built = layer()
    current, start, *more = map(torch.as_tensor, data())
    spikes = module_of(built, built.recording, direction="surrogate")(current, start, seed=3)[1]
    assert set(spikes.unique().tolist()) == {0, 1}
    module = module_of(built, built.classifying, direction="surrogate", dtype=torch.float64)
    module(current, start, *more, seed=3).backward()
    wanted = built.model.gradient(built.loss, DURATION, as_batch(built), seed=3, direction="surrogate")[1]
    assert module.parameter("tau").grad.item() == pytest.approx(wanted["tau"] * ms)
