"""A PyTorch DataLoader as the batches of `train`."""

import itertools

import brian2 as b2
import numpy as np
import pytest
from brian2 import ms, mV

from brian2_gradsyn import DifferentiableNetwork, train
from brian2_gradsyn.data import Batches, from_loader
from brian2_gradsyn.losses import TraceLoss
from brian2_gradsyn.training._batches import Streams, one_pass, tasks

pytestmark = pytest.mark.extras


def test_a_loader_trains_as_its_arrays_do():
    import torch

    source = b2.SpikeGeneratorGroup(3, [], [] * ms, dt=1 * ms)
    cell = b2.NeuronGroup(1, "dv/dt = -v/(5*ms) : volt", method="euler", dt=1 * ms)
    links = b2.Synapses(source, cell, "w : volt", on_pre="v += w", dt=1 * ms)
    links.connect()
    model, loss = DifferentiableNetwork(b2.Network(source, cell, links), [links.w]), TraceLoss(cell, "v")
    rng = np.random.default_rng(0)
    x, y = rng.random((6, 10, 3)) < 0.3, rng.random((6, 10))

    def trained(batches):
        links.w = 1 * mV
        train(model, loss, 10 * ms, batches, steps=7, validation=batches, keep_best=False, progress=False)
        return links.w_[:].copy()

    wanted = trained(Batches({source: x, loss: y * mV}, 4, shuffle=False))
    tensors = torch.tensor(x, dtype=torch.bfloat16), torch.tensor(y, requires_grad=True), torch.zeros(6)
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(*tensors), batch_size=4)
    assert np.allclose(trained(from_loader(loader, source, (loss, mV), None)), wanted, rtol=1e-9, atol=0)
    assert np.allclose(trained(Batches({source: tensors[0], loss: y * mV}, 4, shuffle=False)), wanted)
    assert (wanted != 1e-3).all()
    with pytest.raises(TypeError, match="from_loader"):
        trained(loader)
    with pytest.raises(ValueError, match="3 arrays, but has 1 keys"):
        trained(from_loader(loader, source))


def test_only_what_can_be_read_again_is_cycled():
    from torch.utils.data import DataLoader

    loader, streams = DataLoader([{"k": k} for k in range(3)]), Streams(0, 0)

    def seen(batches, start=0):
        return [int(task.inputs["k"]) for task in itertools.islice(tasks(batches, 1 * ms, streams, start), 5)]

    assert seen(loader) == [0, 1, 2, 0, 1] and seen(loader, 10**9) == [1, 2, 0, 1, 2]
    assert seen(iter(loader)) == seen(from_loader(iter([[0], [1], [2]]), "k")) == [0, 1, 2]
    assert len(one_pass(loader, 1 * ms, streams)) == 3
