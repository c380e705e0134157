"""A SciPy solver for flows with located events. It shares nothing with the package. Time is in ms."""

from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp


def sent(u, width):
    """G(u) of the box gate: how much of the coming spike's charge has been sent at the distance u."""
    return min(max(1 + u / width, 0), 1) if width else 0


def solve(start, flow, events, duration):
    """Return the final state.

    ``flow(x)`` gives the rates by name. Each event is a function that passes 0 upwards, and one that gives
    the new values by name. ``x`` has the time ``t`` and each variable of ``start`` as attributes.
    """

    def state(t, values):
        return SimpleNamespace(t=t, **dict(zip(start, values.tolist(), strict=True)))

    def rates(t, values):
        found = flow(state(t, values))
        return [found.get(name, 0) for name in start]

    def watching(distance):
        def event(t, values):
            return distance(state(t, values))

        event.terminal, event.direction = True, 1
        return event

    t, values, watched = 0, np.array(list(start.values()), float), [watching(e[0]) for e in events]
    while True:
        run = solve_ivp(rates, (t, duration), values, events=watched, rtol=1e-9, atol=1e-11)
        t, values = run.t[-1], run.y[:, -1]
        due = [k for k, times in enumerate(run.t_events) if len(times)]
        if not due:
            return state(t, values)
        while due:
            before = [event(t, values) for event in watched]
            x = state(t, values)
            changed = vars(x) | events[due.pop(0)][1](x)
            values = np.array([changed[name] for name in start])
            # A jump can set off another event at the same moment.
            due += [k for k, event in enumerate(watched) if before[k] < -1e-7 and event(t, values) > 0]


def differences(loss, parameters, step=2e-4):
    """The gradient of ``loss(p)`` by central differences."""

    def moved(name, factor):
        return loss(SimpleNamespace(**(parameters | {name: parameters[name] * factor})))

    return {k: (moved(k, 1 + step) - moved(k, 1 - step)) / (2 * step * x) for k, x in parameters.items()}
