"""Share a call's trials between the workers of a Dask cluster."""

from __future__ import annotations

import functools
import threading
import uuid
from typing import Any

import numpy as np

from .._compiler.codegen.device import Project
from .._inputs.timing import warn
from .kernel import Call, Halted, Kernel, shares

_loading = threading.Lock()


@functools.lru_cache(maxsize=8)
def _kernel(project: Project) -> Kernel:
    return Kernel(project)


def _run_part(project: Project, call: Call, first: int) -> dict[int, np.ndarray] | Halted:
    """Runs on a worker, which builds the library for its own CPU the first time."""
    with _loading:
        kernel = _kernel(project)
    try:
        return kernel.run(call, threads=1)
    except Halted as halt:
        return Halted(halt.status, first + halt.trial, halt.array, halt.element, halt.time)


def _threads(client: Any) -> int:
    """Dask would wait in silence for workers, even for those that nothing has asked for."""
    if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
        raise TypeError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    cluster = getattr(client, "cluster", None)
    cluster_status = getattr(getattr(cluster, "status", None), "name", None)
    if getattr(client, "status", "running") != "running" or cluster_status in ("closing", "closed"):
        raise RuntimeError(
            "The Dask client is closed, or has lost its cluster. Make a new one, or give none."
        )
    if threads := sum(client.nthreads().values()):
        return int(threads)
    if cluster is not None and not getattr(cluster, "plan", True) and not getattr(cluster, "_adaptive", None):
        raise RuntimeError(
            "The Dask cluster has no workers, and has asked for none. Call cluster.scale first."
        )
    warn("The Dask cluster has no workers yet, so this call waits for one.")
    return 1


def run_on_cluster(client: Any, project: Project, call: Call) -> dict[int, np.ndarray]:
    # Each task holds all of its data, so the scheduler can give a dead worker's task to another.
    parts = shares(call.trials, _threads(client))
    futures = [
        client.submit(
            functools.partial(_run_part, project, call.part(part), part.start), key=_key(), pure=False
        )
        for part in parts
    ]
    try:
        results = client.gather(futures)
    except BaseException:
        client.cancel(futures)
        raise
    for result in results:
        if isinstance(result, Halted):
            raise result
    return {
        k: np.sum(found, 0) if call.arguments[k].returns == "sum" else np.concatenate(found)
        for k in results[0]
        if (found := [result[k] for result in results])
    }


def _key() -> str:
    return f"trials-{uuid.uuid4().hex}"
