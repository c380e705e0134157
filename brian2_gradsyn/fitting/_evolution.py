"""An evolution strategy that starts from a given mean and covariance, and adapts both (CMA-ES).

The guided fit supplies that start. Whole generations are evaluated at once, side by side.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ._space import Space

#: Costs that differ by less than this are as good as each other.
_FLAT = 1e-3


class Evolution:
    def __init__(self, space: Space, mean: np.ndarray, covariance: np.ndarray, population: int) -> None:
        self.space, self.mean, self.covariance, self.population = space, mean, covariance, population
        self.sigma, n = 1.0, len(mean)
        weights = np.log((population + 1) / 2) - np.log(np.arange(1, population // 2 + 1))
        self._weights = weights / weights.sum()
        self._mass = mass = 1 / np.square(self._weights).sum()
        # Hansen's learning rates: of the two paths, and of the covariance from a path and from the ranks.
        self._fading = np.array([[(mass + 2) / (n + mass + 5)], [(4 + mass / n) / (n + 4 + 2 * mass / n)]])
        self._by_path = 2 / ((n + 1.3) ** 2 + mass)
        self._by_ranks = min(1 - self._by_path, 2 * (mass - 1.75 + 1 / mass) / ((n + 2) ** 2 + mass))
        # The worse half narrows the covariance, by no more than keeps it positive.
        room = (1 - self._by_path - self._by_ranks) / (n * self._by_ranks)
        worse = np.log((population + 1) / 2) - np.log(np.arange(population // 2 + 1, population + 1))
        self._worse = worse / -worse.sum() * min(1 + self._by_path / self._by_ranks, room)
        self._paths = np.zeros((2, n))
        self.best, self.lowest = mean, np.inf
        #: The mean cost of the last generation's better half.
        self.level = np.inf
        self._flat = 0

    def advance(self, cost: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator) -> None:
        n = len(self.mean)
        variances, axes = np.linalg.eigh(self.covariance)
        normal = rng.standard_normal((self.population, n))
        steps = normal * np.sqrt(np.maximum(variances, 1e-14 * variances.max())) @ axes.T
        x = self.mean + self.sigma * steps
        inside = self.space.clip(x)
        costs = cost(inside)
        if costs.min() < self.lowest:
            self.best, self.lowest = inside[costs.argmin()], float(costs.min())
        # Without a price for leaving the bounds, or for straying, values that have no effect would drift.
        costs = costs + 0.1 * np.square(x - inside).sum(axis=1) + 1e-4 * np.square(x).sum(axis=1)
        chosen, others = np.split(np.argsort(costs, kind="stable"), 2)
        step, whitened = self._weights @ steps[chosen], self._weights @ normal[chosen] @ axes.T
        self.mean = self.mean + self.sigma * step
        gain = np.sqrt(self._fading * (2 - self._fading) * self._mass)
        self._paths = (1 - self._fading) * self._paths + gain * [whitened, step]
        worse = self._worse * n / np.square(normal[others]).sum(axis=1)
        self.covariance = (
            (1 - self._by_path - self._by_ranks * (1 + self._worse.sum())) * self.covariance
            + self._by_path * np.outer(self._paths[1], self._paths[1])
            + self._by_ranks * (steps[chosen].T * self._weights) @ steps[chosen]
            + self._by_ranks * (steps[others].T * worse) @ steps[others]
        )
        length = np.linalg.norm(self._paths[0]) / (np.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2)))
        self.sigma *= float(np.exp(min(self._fading[0, 0] / (1 + self._fading[0, 0]) * (length - 1), 0.5)))
        self.level = float(self._weights @ costs[chosen])
        self._flat = (self._flat + 1) * bool(costs[chosen[-1]] < costs[chosen[0]] + _FLAT)

    @property
    def settled(self) -> bool:
        return self._flat >= 5
