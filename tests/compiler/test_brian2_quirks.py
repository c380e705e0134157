"""Corners of Brian2 that are easy to misread are followed or refused, and its private parts stay apart."""

import ast
import gc
import logging
import re
from pathlib import Path

import brian2 as b2
import numpy as np
import pytest
from brian2 import CodeRunner, Network, NeuronGroup, StateMonitor, Synapses, TimedArray, linked_var, ms
from brian2.codegen.runtime.cython_rt import CythonCodeObject
from brian2.stateupdaters.base import UnsupportedEquationsException
from oracles import assert_same_as_brian2

import brian2_gradsyn
from brian2_gradsyn import DifferentiableNetwork, UnsupportedModelError

ROOT = Path(brian2_gradsyn.__file__).parent


def cells(more="", rate="(a - v)/(3*ms)", kind=NeuronGroup, **options):
    flag = "(unless refractory)" if "refractory" in options else ""
    options = {"threshold": "v > 1", "reset": "v = 0", "method": "euler"} | options
    group = kind(3, f"dv/dt = {rate} : 1 {flag}\na : 1\nx : 1\ny : 1\n{more}", **options)
    group.a, group.v = [1.5, 1.9, 2.3], [0, 0.2, 0.4]
    return group


def coupled(source, target=None, model="", **options):
    target = source if target is None else target
    links = Synapses(source, target, model, **options)
    links.connect(i=[0, 1, 2], j=[1, 2, 0])
    return [source, target, links]


def linked(source, name, index=None, more="", **options):
    group = cells(f"z : 1 (linked)\n{more}", **options)
    group.z = linked_var(source, name, index=index)
    return [group, source]


def reading_a_monitor():
    group = cells()
    return [group, *linked(b2.SpikeMonitor(group), "count", rate="(z - v)/ms")]


def with_runner(template, **options):
    group = cells()
    return [group, CodeRunner(group, template, "x += 1", **options)]


def regularly(code, more):
    group = cells(more)
    group.run_regularly(code)
    return [group]


class Preparing(NeuronGroup):
    def before_run(self, run_namespace=None):
        self.x = 1
        super().before_run(run_namespace)


def clamped():
    return cells(refractory=1 * ms)


REFUSED = [
    (lambda: coupled(cells(), on_pre="v_post += 1; v *= 2"), "as 'v_post' and as 'v'"),
    (lambda: [cells("p = 2*q : 1\nq = v : 1", reset="x = p; v = 0; y = p")], "'p' before and after.*'v'"),
    (lambda: [cells("p = v/2 : 1", reset="v -= p; x = p")], "'p' before and after.*'v'"),
    (
        lambda: linked(cells(), "v", "k", "k : integer", reset="k = 1; x = z"),
        "'k', the index of the link 'z'",
    ),
    (lambda: [cells(reset="k = i; k += v; x = k")], "'k' takes the type of its first value"),
    (lambda: coupled(clamped(), on_pre="v_post += v_pre"), "mistake the refractoriness"),
    (lambda: coupled(clamped(), clamped(), on_pre="v_post += v_pre"), "mistake the refractoriness"),
    (lambda: coupled(clamped(), on_pre="x += v_pre*int(not_refractory)"), "mistake the refractoriness"),
    (lambda: linked(clamped(), "v", np.array([2, 0, 1]), rate="z/ms", refractory=1 * ms), "mistake the"),
    (reading_a_monitor, "SpikeMonitor.*code reads its variables"),
    (lambda: with_runner("reset"), "the template 'reset'"),
    (lambda: with_runner("stateupdate", override_conditional_write=["not_refractory"]), "of its own"),
    (lambda: [cells(kind=Preparing)], "Preparing.*'before_run'"),
    (lambda: [cells("k : integer (constant)", "table(t, k)/ms", reset="k += 1")], "'k'.*serves as an index"),
]
EVENT_DRIVEN = "du/dt = {} : 1 (event-driven)"
REFUSED_BY_BRIAN2_TOO = [
    (lambda: [cells("k : 1 (shared)", reset="k += 1")], SyntaxError, "Only run_regularly"),
    (lambda: regularly("k += v", "k : 1 (shared)"), SyntaxError, "differs between elements"),
    *(
        (
            lambda rate=rate: coupled(cells(), model=EVENT_DRIVEN.format(rate), on_pre="x += u"),
            UnsupportedEquationsException,
            "clock-driven",
        )
        for rate in ("(t/ms - u)/ms", "-u/ms + xi/ms**0.5")
    ),
]


@pytest.mark.parametrize(("make", "message"), REFUSED)
def test_what_brian2_would_run_otherwise_is_refused(make, message):
    with pytest.raises(UnsupportedModelError, match=message):
        DifferentiableNetwork(Network(make()), namespace={"table": TimedArray([[0, 1]], dt=1 * ms)})


@pytest.mark.parametrize(("make", "error", "message"), REFUSED_BY_BRIAN2_TOO)
def test_what_brian2_refuses_is_not_run(make, error, message):
    with pytest.raises(error, match=message):
        DifferentiableNetwork(Network(make()))
    with pytest.raises(b2.BrianObjectException):
        Network(make()).run(0 * ms, namespace={})


def test_a_write_does_not_show_under_another_name():
    """As in Brian2's compiled targets. Its NumPy target differs from them here."""
    code = "a += 0.1; x = a_post; y = z + a"
    group, _, links = coupled(cells("z = 2*a : 1"), on_pre=code)
    links.pre.codeobj_class = CythonCodeObject
    model = DifferentiableNetwork(Network(group, links, StateMonitor(group, ["a", "x", "y"], True)))
    assert_same_as_brian2(model, 10 * ms)
    np.testing.assert_allclose(group.x[:], group.a[:] - 0.1)
    np.testing.assert_allclose(group.y[:], 3 * group.a[:] - 0.2)


def test_a_trainable_delay_cannot_be_written():
    objects = coupled(cells(), on_pre="x += 1; delay += ms")
    with pytest.raises(UnsupportedModelError, match="changes a trainable delay"):
        DifferentiableNetwork(Network(objects), [objects[-1].delay])


def test_the_index_of_a_link_is_checked():
    group, source = linked(cells(), "v", "k", "k : integer", rate="z/ms")
    group.k = [0, 1, 3]
    with pytest.raises(IndexError, match="link 'z' has 3.*0 to 3"):
        DifferentiableNetwork(Network(group, source)).run(1 * ms)


def test_the_near_misses_are_those_of_brian2():
    reset = "x += p; v = 0; y += p  # a semicolon ends a comment; y += 1"
    group = cells("p = 2*v : 1\nu = v : 1 (constant over dt)", reset=reset, refractory=1 * ms)
    links = coupled(
        group,
        on_pre="v_post += u_pre/9; x += delay/ms",
        on_post="v_pre += v_post/9; y += delay/ms",
        delay={"pre": 0.3 * ms, "post": 0.7 * ms},
    )[-1]
    network = Network(group, links, StateMonitor(group, ["v", "x", "y"], record=True))
    model = DifferentiableNetwork(network, namespace={"delay": 7 * ms}, active_zone=0.1)
    assert_same_as_brian2(model, 8 * ms)
    equations = model.equations
    assert "delay_post*q_spike_post" in str(equations[group, "dy/dt"])
    # Brian2 reads these anew for each run.
    links.pre.code, group.state_updater.method_choice = "x -= 1", "rk2"
    assert_same_as_brian2(model, 8 * ms)


def test_the_default_method_follows_dt():
    """Brian2 takes ``exact`` only while the table holds still within a step."""
    group = NeuronGroup(1, "dv/dt = (table(t) - v)/ms : 1")
    network = Network(group, StateMonitor(group, "v", record=True))
    model = DifferentiableNetwork(network, namespace={"table": TimedArray([1, 3, 2], dt=0.4 * ms)})
    model.run(1 * ms, spikes="brian2")
    b2.defaultclock.dt = 0.3 * ms
    assert_same_as_brian2(model, 3 * ms)


def test_brian2_reports_only_objects_that_nobody_has_used(caplog):
    gc.collect()
    logger = logging.getLogger("brian2.core.base.unused_brian_object")
    logger.addHandler(caplog.handler)
    try:
        DifferentiableNetwork(Network(cells(name="used")))
        cells(name="forgotten")
        gc.collect()
    finally:
        logger.removeHandler(caplog.handler)
    assert "'forgotten'" in caplog.text and "'used'" not in caplog.text


def private_names_of_brian2():
    """The attributes and variables that its source defines."""
    pattern = r"""(?:self\.|def |\.add_\w+\(\s*")(_[a-zA-Z]\w+)"""
    paths = [path for path in Path(b2.__file__).parent.rglob("*.py") if "tests" not in path.parts[-3:]]
    return {name for path in paths for name in re.findall(pattern, path.read_text(encoding="utf-8"))}


def private_uses(tree, theirs):
    suffixes = {part for x in ast.walk(tree) if isinstance(x, ast.JoinedStr) for part in x.values[1:]}
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(ast.Attribute(attr="variables"), "indices"):
                yield node  # Its values are Brian2's own names for indices.
            case ast.Attribute(value, name) if name in theirs and ast.unparse(value) != "self":
                yield node
            case ast.ImportFrom(module, names, 0) if module.partition(".")[0] == "brian2":
                yield from (alias for alias in names if "._" in f"{module}.{alias.name}")
            case ast.Constant(str() as text) if text in theirs and node not in suffixes:
                yield node


def test_brian2s_private_parts_are_reached_through_one_folder():
    theirs = private_names_of_brian2() - {"_latex"}  # SymPy prints by that method.
    uses = [
        (path, x) for path in ROOT.rglob("*.py") for x in private_uses(ast.parse(path.read_text()), theirs)
    ]
    assert {"group.variables.indices", "clock._old_dt", "'_synaptic_pre'", "_find_K"} <= {
        ast.unparse(x) for _, x in uses
    }
    assert not [(path.name, ast.unparse(x)) for path, x in uses if path.parent.name != "_brian"]


def test_a_monitor_rounds_the_time_of_a_table_by_its_own_clock():
    group = NeuronGroup(1, "drive = table(t) : 1\nheld : 1")
    group.run_regularly("held = drive", dt=1 * ms)
    monitors = [StateMonitor(group, ["drive", "held"], True, dt=dt) for dt in (0.1 * ms, 1 * ms)]
    names = {"table": TimedArray(np.arange(20.0), dt=1.01 * ms)}
    assert_same_as_brian2(DifferentiableNetwork(Network(group, monitors), namespace=names), 6 * ms)


def test_synapses_without_a_pathway_need_no_connect():
    group = cells(rate="(a + x - v)/ms")
    group.x = 5
    model = "x_post = u*v_pre : 1 (summed)\ndu/dt = -u/ms : 1 (clock-driven)"
    network = Network(group, Synapses(group, group, model), StateMonitor(group, ["v", "x"], True))
    assert_same_as_brian2(DifferentiableNetwork(network), 2 * ms)


def test_a_large_unsigned_integer_is_recorded_as_it_is():
    group = NeuronGroup(1, "n : integer", threshold="True", dtype={"n": np.uint64})
    group.variables["n"].set_value(np.uint64(2**63 + 5))
    try:
        monitors = StateMonitor(group, "n", record=True), b2.SpikeMonitor(group, variables="n")
    except KeyError:
        pytest.skip("This Brian2 has no monitors for unsigned integers.")
    result = DifferentiableNetwork(Network(group, monitors)).run(0.1 * ms, spikes="brian2")
    assert [result[monitor].n.item() for monitor in monitors] == [2**63 + 5] * 2
