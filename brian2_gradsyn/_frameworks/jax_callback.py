"""JAX's ``pure_callback``, made safe against two things that JAX does on the thread that runs it.

It rounds 64-bit arrays there, unless 64 bits are enabled for the whole process and not only by a ``with``.
And it has its pool of threads copy large arguments, which never happens if the callback holds the only one.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

#: In values of up to 4 bytes. XLA copies less than 100 KiB on the spot.
_PIECE = 25_000


def on_host(function: Callable[..., Any], results: Any, *arguments: Any) -> Any:
    """Call a function of NumPy arrays. ``results`` has the shapes and types of what it returns."""
    (given, tree), (wanted, result_tree) = jax.tree.flatten(arguments), jax.tree.flatten(results)
    kinds = [(x.dtype, x.shape) for x in given]

    def run(pieces: list[list[Any]]) -> list[np.ndarray]:
        joined = [np.concatenate([np.asarray(piece) for piece in each]) for each in pieces]
        arrays = [x.view(dtype).reshape(shape) for x, (dtype, shape) in zip(joined, kinds, strict=True)]
        found = jax.tree.leaves(function(*jax.tree.unflatten(tree, arrays)))
        return [_narrow(np.asarray(x, like.dtype)) for x, like in zip(found, wanted, strict=True)]

    shapes = [jax.eval_shape(_narrow, like) for like in wanted]
    found = jax.pure_callback(run, shapes, [_pieces(_narrow(x)) for x in given], vmap_method="sequential")
    restored = [x.view(like.dtype).reshape(like.shape) for x, like in zip(found, wanted, strict=True)]
    return jax.tree.unflatten(result_tree, restored)


def _narrow(x: Any) -> Any:
    """Flat, and with each 64-bit value as two integers."""
    return x.ravel().view(np.uint32) if x.dtype.itemsize == 8 else x.ravel()


def _pieces(x: Any) -> list[Any]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return [x] if cores != 1 else jax.numpy.split(x, list(range(_PIECE, len(x), _PIECE)))
