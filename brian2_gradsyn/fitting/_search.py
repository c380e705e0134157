"""The stages of a fit: guided descents give starts, which then compete with hard spikes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._parameters.preserving import preserved
from ._evolution import Evolution
from ._free import WIDTH, Free
from ._guided import Guided
from ._space import Space
from ._target import Target

#: The time constants of the pull, in seconds.
_STRONG, _WEAK, _NONE = 2e-3, 20e-3, np.inf
#: For each round, how many searches take part, and for what share of the generations each runs.
_ROUNDS = ((3, 0.1), (2, 0.15), (1, 0.4))
#: The generations in which every guided solution shows what it is worth.
_TRIAL = 4
#: A parameter is undetermined if its standard error is above this, in the units of `Space`.
_UNCERTAIN = 0.5


class Search:
    def __init__(self, target: Target, space: Space, seed: int) -> None:
        self.target, self.space, self.rng = target, space, np.random.default_rng(seed)
        self.start = np.zeros(space.size)
        dtype: Any = np.float32
        self.cost = Free(target, space, dtype)
        if not self._single_precision_serves():
            self.cost = Free(target, space, dtype := np.float64)
        self.guided = Guided(target, space, dtype)

    def _single_precision_serves(self) -> bool:
        target = self.target
        with preserved(self.space.parameters):
            self.space.write(self.start)
            exact = self.cost.error_of(target.respond().traces)
        return (
            not np.isfinite(exact)
            or abs(self.cost.error(self.start) - exact) < 0.05 * exact + 1e-4 * target.span
        )

    def run(self, starts: int, generations: int) -> np.ndarray:
        """The best values that any stage has seen, the start among them."""
        drawn = np.vstack([self.start, self.space.draw(self.rng, WIDTH * -(-starts // 2) - 1)])
        costs = self.cost(drawn)
        order = np.argsort(costs)
        searches = list(self._guided_searches([self.start, *drawn[order[order > 0][: starts - 1]]]))
        for search in searches:
            self._advance(search, min(_TRIAL, generations))
        # Where the model cannot follow the recording, a search that owes nothing to it may do better.
        unguided = Evolution(
            self.space, drawn[order[: WIDTH // 4]].mean(axis=0), np.eye(self.space.size), WIDTH
        )
        running = [unguided, *sorted(searches, key=lambda search: search.level)]
        for count, share in _ROUNDS:
            for search in (running := running[:count]):
                self._advance(search, round(share * generations))
            running.sort(key=lambda search: search.level)
        found = np.array([drawn[order[0]], *(search.best for search in [unguided, *searches])])
        if not np.isfinite(costs := self.cost(found)).any():
            raise FloatingPointError(
                "The model diverges with all values that were tried. Check its starting state and its dt, "
                "or narrow the bounds."
            )
        return found[costs.argmin()]

    def _advance(self, search: Evolution, generations: int) -> None:
        for _ in range(generations):
            if not search.settled:
                search.advance(self.cost, self.rng)

    def _guided_searches(self, starts: list[np.ndarray]) -> Iterator[Evolution]:
        """Free the model in stages, twice: learning the threshold late, and learning it early."""
        guided = self.guided
        guided.pull(_STRONG)
        ends = [(x := guided.descend(start, escape=False), guided.error(x)) for start in starts]
        pulled = min(ends, key=lambda end: np.nan_to_num(end[1], nan=np.inf))[0]
        yield self._around(pulled, False)
        for stages in (((_WEAK, False), (_NONE, False), (_NONE, True)), ((_WEAK, True), (_NONE, True))):
            x = pulled
            for tau, escape in stages:
                guided.pull(tau)
                x = guided.descend(x, escape)
                if escape or tau == _NONE:
                    yield self._around(x, escape)

    def _around(self, x: np.ndarray, escape: bool) -> Evolution:
        """A search that is narrow where the guided fit is sure, and wide where it is not."""
        # The guided model is not quite the free one, so it is trusted only to several standard errors.
        precision = self.guided.information(x, escape) / 30 + 2 * np.eye(len(x))
        search = Evolution(self.space, x, _inverse(precision, 2), WIDTH)
        search.lowest = float(self.cost(x[None])[0])
        return search

    def undetermined(self, x: np.ndarray) -> np.ndarray:
        """Which entries can change much, alone or with others making up for it, at little cost."""
        space, guided = self.space, self.guided
        guided.pull(_WEAK)
        # No real recording is more exact than this, and rounding would pass for information.
        information = guided.information(x, escape=True, least_error=self.target.span / 100)
        uncertain = np.diag(_inverse(information + np.eye(len(x)) / 16, 1 / 16)) > _UNCERTAIN**2
        # What acts on hard spikes alone, such as a refractory period, has no derivative. So try it.
        for k in np.flatnonzero(np.diag(information) < _UNCERTAIN**-2):
            moved = space.clip(x + np.outer([0, -1, 1], np.eye(len(x))[k]) * 2 * _UNCERTAIN)
            costs, far = self.cost(moved), np.abs(moved - x)[:, k] >= _UNCERTAIN
            uncertain[k] = (costs[far] < costs[0] + 0.02).any()
        return uncertain & (space.upper > space.lower)


def _inverse(matrix: np.ndarray, least: float) -> np.ndarray:
    """Of a matrix whose eigenvalues would be at least ``least`` but for rounding."""
    values, axes = np.linalg.eigh(matrix)
    return axes / np.maximum(values, least) @ axes.T
