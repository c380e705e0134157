"""The branched cell of dendrites.py in Jaxley, which counts in mV, ms, µm, nA and S/cm²."""

import jax
import jax.numpy as jnp
import jaxley as jx
import numpy as np
import sides
from brian2 import cm, ms, mV, nA, ohm, siemens, uF, um
from jaxley.channels import Channel
from jaxley.solver_gate import solve_gate_exponential

CONDUCTANCES = ("gl", "gna", "gk")
#: Steps between checkpoints. Without any, a gradient takes three times as long. The other solvers are slower.
STRETCH = 8


def over_exprel(x):
    return x / jnp.expm1(x)


class Membrane(Channel):
    def __init__(self):
        self.current_is_in_mA_per_cm2 = True
        super().__init__()
        self.channel_params, self.channel_states = dict.fromkeys(CONDUCTANCES, 0.0), dict.fromkeys("mhn", 0.0)
        self.current_name = "Im"

    def update_states(self, states, dt, v, params):
        rates = {
            "m": (1.28 * over_exprel((-50 - v) / 4), 1.4 * over_exprel((v + 23) / 5)),
            "h": (0.128 * jnp.exp((-46 - v) / 18), 4 / (1 + jnp.exp((-23 - v) / 5))),
            "n": (0.16 * over_exprel((-48 - v) / 5), 0.5 * jnp.exp((-53 - v) / 40)),
        }
        return {name: solve_gate_exponential(states[name], dt, *pair) for name, pair in rates.items()}

    def compute_current(self, states, v, params):
        sodium, potassium = params["gna"] * states["m"] ** 3 * states["h"], params["gk"] * states["n"] ** 4
        return params["gl"] * (v + 65) + sodium * (v - 50) + potassium * (v + 90)


def sections(section, parent=-1, found=None):
    """Each section with the position of its parent, in the order of Brian2's compartments."""
    found = [] if found is None else found
    found.append((section, parent))
    position = len(found) - 1
    for child in section.children:
        sections(child, position, found)
    return found


def copy_of(cell):
    tree = sections(cell.morphology)
    branches = [jx.Branch(jx.Compartment(), ncomp=section.n) for section, _ in tree]
    copy = jx.Cell(branches, parents=[parent for _, parent in tree])
    copy.insert(Membrane())
    # Brian2's soma is a sphere with no resistance, which has the area of a cylinder as long as it is wide.
    resistivity = np.r_[1e-6, np.full(len(cell) - 1, cell.Ri[:] / (ohm * cm))]
    values = {"radius": cell.diameter / 2 / um, "length": cell.length / um, "axial_resistivity": resistivity}
    values |= {
        "capacitance": cell.Cm / (uF / cm**2),
        "v": cell.v / mV,
        **{x: getattr(cell, x)[:] for x in "mhn"},
    }
    for name, value in (values | {x: getattr(cell, x) / (siemens / cm**2) for x in CONDUCTANCES}).items():
        copy.set(name, np.asarray(value))
    return copy


def jaxley(cell, duration):
    """A side whose loss is in V²·s, and whose gradient is by the leak in S/cm²."""
    jax.config.update("jax_enable_x64", True)
    copy, dt, steps = copy_of(cell), float(cell.clock.dt / ms), round(duration / cell.clock.dt)
    copy.branch(0).comp(0).stimulate(jnp.full(steps, cell.I[0] / nA), verbose=False)
    copy.record("v", verbose=False)
    for name in CONDUCTANCES:
        copy.select(nodes="all").make_trainable(name, verbose=False)

    def loss(conductances):
        parameters = [{name: x} for name, x in zip(CONDUCTANCES, conductances, strict=True)]
        v = jx.integrate(copy, parameters, delta_t=dt, checkpoint_lengths=[steps // STRETCH, STRETCH])
        return 1e-9 * dt * jnp.sum(v[:, :steps] ** 2)

    start = [each[name] for name, each in zip(CONDUCTANCES, copy.get_parameters(), strict=True)]
    return sides.Jax(loss, start, [])
