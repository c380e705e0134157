"""Sums of weighted, delayed spike trains, in memory that grows only with the weights that are not zero."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Trains:
    """What one population sends. A train is the spikes of one sender, after one delay."""

    #: [channel, train]
    weights: sparse.csr_array
    senders: np.ndarray
    delays: np.ndarray

    def delayed(self, delays: np.ndarray) -> "Trains":
        """Delay each channel."""
        entries = self.weights.tocoo()
        order = np.lexsort((delays[entries.row], _first_seen(self.delays)[entries.col]))
        channel, train = entries.row[order], entries.col[order]
        weights = sparse.csr_array(
            (entries.data[order], (channel, np.arange(len(order)))), (len(delays), len(order))
        )
        return _merged(weights, self.senders[train], self.delays[train] + delays[channel])

    def synapses(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the sender, channel, weight and delay of each synapse. Parameter files rely on the order."""
        order = np.lexsort((_first_seen(self.delays), self.senders))
        columns = self.weights.tocsc()[:, order]
        columns.eliminate_zeros()
        columns.sort_indices()
        train = np.repeat(order, np.diff(columns.indptr))
        return self.senders[train], columns.indices, columns.data, self.delays[train]


@dataclass(frozen=True)
class Signal:
    """For each channel, a sum of spike trains and a constant."""

    trains: dict[str, Trains]
    bias: np.ndarray

    def through(self, matrix: sparse.csr_array, bias: np.ndarray | float = 0.0) -> "Signal":
        trains = {name: Trains(matrix @ x.weights, x.senders, x.delays) for name, x in self.trains.items()}
        return Signal(trains, matrix @ self.bias + bias)

    def delayed(self, delays: np.ndarray) -> "Signal":
        return Signal({name: each.delayed(delays) for name, each in self.trains.items()}, self.bias)


def diagonal(values: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags(np.array(values)))


def spikes_of(population: str, size: int) -> Signal:
    trains = Trains(diagonal(np.ones(size)), np.arange(size), np.zeros(size))
    return Signal({population: trains}, np.zeros(size))


def total(signals: Sequence[Signal], channels: int) -> Signal:
    if len(signals) == 1:
        return signals[0]
    trains = {}
    for name in dict.fromkeys(name for signal in signals for name in signal.trains):
        parts = [signal.trains[name] for signal in signals if name in signal.trains]
        trains[name] = _merged(
            sparse.csr_array(sparse.hstack([part.weights for part in parts])),
            np.concatenate([part.senders for part in parts]),
            np.concatenate([part.delays for part in parts]),
        )
    return Signal(trains, sum((signal.bias for signal in signals), np.zeros(channels)))


def _merged(weights: sparse.csr_array, senders: np.ndarray, delays: np.ndarray) -> Trains:
    """Add up the weights of equal trains."""
    keys = _first_seen(delays) * (int(senders.max(initial=0)) + 1) + senders
    _, first, train = np.unique(keys, return_index=True, return_inverse=True)
    joining = sparse.csr_array((np.ones(len(keys)), (np.arange(len(keys)), train)), (len(keys), len(first)))
    return Trains(weights @ joining, senders[first], delays[first])


def _first_seen(values: np.ndarray) -> np.ndarray:
    """Return, for each value, the place where it first occurs."""
    _, first, inverse = np.unique(values, return_index=True, return_inverse=True)
    return first[inverse]
