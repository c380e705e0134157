"""What cannot be differentiated is refused by name before any compiling, and what misleads warns once."""

import warnings

import brian2 as b2
import numpy as np
import pytest
from brian2 import DimensionMismatchError, Network, NeuronGroup, Synapses, ms, mV

from brian2_gradsyn import DifferentiableNetwork, GradientWarning, IntegralLoss, UnsupportedModelError
from brian2_gradsyn._compiler.codegen.device import Project

APART = NeuronGroup(1, "x : 1", name="apart")


@pytest.fixture
def no_compiling(monkeypatch):
    monkeypatch.setattr(Project, "load", lambda self: pytest.fail("It compiled."))


def cells(rate="(a - v)/(10*ms)", more="", **options):
    group = NeuronGroup(
        2, f"dv/dt = {rate} : 1\na : 1\n{more}", name="cells", **{"method": "euler"} | options
    )
    group.a = 2
    return group


def with_network_operation():
    @b2.network_operation
    def meddle():
        b2.stop()

    return [cells(), meddle], []


@b2.check_units(x=1, result=1)
def in_python(x):
    return x


@b2.implementation("cpp", "double in_cpp(double x) { return x; }")
@b2.check_units(x=1, result=1)
def in_cpp(x):
    return x


class Custom(b2.BrianObject):
    def run(self):
        pass


def training(group, name):
    return [group], [getattr(group, name)]


def shared_twice():
    group = cells()
    links = Synapses(group, group, name="links")
    links.connect()
    return [group, links], [links.a_post]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (with_network_operation, "network_operation 'meddle'.*stop the run.*'active'"),
        (lambda: ([cells(method="gsl_rk4")], []), "'cells'.*GSL.*'rk4'"),
        (lambda: ([cells("in_python(v)/ms")], []), "'cells'.*'in_python' exists only in Python.*sympy_func"),
        (
            lambda: training(cells("in_cpp(a*v)/ms"), "a"),
            "'cells'.*'in_cpp' has no derivative.*with_derivative",
        ),
        (lambda: ([cells(), Custom(name="custom")], []), "Custom 'custom'.*'run'"),
        (lambda: training(cells("floor(a)/ms"), "a"), "'cells'.*cells.a is read only through"),
        (lambda: training(cells("int(a > 1)/ms"), "a"), "'cells'.*cells.a is read only through"),
        (lambda: training(cells(more="n : integer"), "n"), "cells.n.*integer"),
        (lambda: training(cells(more="b = 2*a : 1"), "b"), "cells.b.*subexpression"),
        (lambda: ([cells(threshold="v > a" + " + a" * 5000)], []), "cells.*too long.*Split"),
        (shared_twice, "links.a_post.*several times.*cells.a"),
    ],
)
def test_refusal_names_the_object_and_a_remedy(no_compiling, make, message):
    objects, trainable = make()
    with pytest.raises(UnsupportedModelError, match=message):
        DifferentiableNetwork(Network(objects), trainable)


def test_a_long_run_of_statements_is_read():
    group = cells(threshold="v > 1", reset="v -= a/2000\n" * 1100)
    assert DifferentiableNetwork(Network(group), [group.a])._engine.step.warnings == []


def test_an_operation_added_later_is_refused_too(no_compiling):
    network = Network(cells())
    model = DifferentiableNetwork(network)
    network.add(with_network_operation()[0][1])
    with pytest.raises(UnsupportedModelError, match="meddle"):
        model.run(1 * ms)


def test_equations_do_not_leave_out_a_network_operation():
    group = cells()

    def halve():
        group.v *= 0.5

    model = DifferentiableNetwork(Network(group, b2.NetworkOperation(halve)))
    with pytest.raises(UnsupportedModelError, match="'halve'.*cannot be written"):
        _ = model.equations


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: ([cells("-v/tua")], []), KeyError, "'cells'.*'tua'.*Did you mean 'tau'"),
        (lambda: ([cells(threshold="np.tanh(v) > 1")], []), SyntaxError, "Write 'tanh' without its module"),
        (lambda: ([cells(threshold="v > 1", reset="v **= 2")], []), SyntaxError, "reset.*has no '..='"),
        (lambda: ([cells("-v")], []), DimensionMismatchError, "'cells'"),
        (lambda: ([cells(threshold="v > 1*mV")], []), DimensionMismatchError, "'cells', the condition"),
        (lambda: ([cells(threshold="v > 1", reset="v = tau")], []), DimensionMismatchError, "the reset"),
        (lambda: ([cells("-v/tau")], ["tua"]), KeyError, "'tua'.*Did you mean 'tau'"),
        (lambda: ([cells()], ["a"]), KeyError, "'a' is a variable of NeuronGroup 'cells'"),
        (lambda: ([cells()], [np.ones(2)]), TypeError, "without an index"),
        (lambda: ([cells()], [APART.x]), ValueError, "apart.x.*not in the network"),
        (lambda: ([group := cells()], [group.a, group[:1].a]), ValueError, "same values twice"),
        (
            lambda: ([group := cells(threshold="v > 1"), Synapses(group, on_pre="v += 1", name="links")], []),
            TypeError,
            "'links'.*connect",
        ),
    ],
)
def test_a_slip_is_named(no_compiling, make, error, message):
    objects, trainable = make()
    with pytest.raises(error, match=message):
        DifferentiableNetwork(Network(objects), trainable, namespace={"tau": 10 * ms})


def test_a_bad_loss_is_named(no_compiling):
    group = cells()
    model = DifferentiableNetwork(
        Network(group), [group.a], namespace={"table": b2.TimedArray([[0]], dt=1 * ms)}
    )
    for loss, error, message in [
        (IntegralLoss(group, "v") + IntegralLoss(group, "v*mV"), DimensionMismatchError, "cannot be added"),
        (IntegralLoss(group, "v + mV"), DimensionMismatchError, "v \\+ mV"),
        (IntegralLoss(group, "vv"), KeyError, "'vv'.*Did you mean 'v'"),
        (IntegralLoss(group, "table(t, i)"), IndexError, "'table' has 1 channels"),
        (IntegralLoss(NeuronGroup(1, "x : 1", name="apart"), "x"), ValueError, "'apart', which is not in"),
        ("v**2", TypeError, "IntegralLoss"),
    ]:
        for call in (model.loss, model.gradient):
            with pytest.raises(error, match=message):
                call(loss, 1 * ms)


def test_losses_scale_with_units():
    group = cells()
    model, term = DifferentiableNetwork(Network(group), [group.a]), IntegralLoss(group, "v")
    value, gradient = model.gradient(term, 5 * ms)
    scaled, by = model.gradient(3 * mV * term - term * mV + np.float64(2) * (term / (1 / mV)), 5 * ms)
    assert b2.have_same_dimensions(scaled, mV * ms) and b2.have_same_dimensions(by[group.a], mV * ms)
    np.testing.assert_allclose(
        np.r_[scaled / mV / ms, by[group.a] / mV / ms], 4 * np.r_[value / ms, gradient[group.a] / ms]
    )
    with pytest.raises(KeyError, match="cells.v is not trainable"):
        gradient[group.v]


@pytest.mark.parametrize(
    ("options", "expression", "message"),
    [
        (dict(rate="(a*floor(2 - v) - v)/(10*ms)"), "v", "switches abruptly"),
        (dict(threshold="rand()**2 < v*dt/ms", reset="v = 0"), "v", "probability of a random event"),
    ],
)
def test_a_misleading_gradient_warns_once(options, expression, message):
    group = cells(**options)
    model, loss = (
        DifferentiableNetwork(Network(group), [group.a], active_zone=0),
        IntegralLoss(group, expression),
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.gradient(loss, 10 * ms)
        model.gradient(loss, 10 * ms)
    found = [str(w.message) for w in caught if w.category is GradientWarning]
    assert len(found) == 1 and message in found[0] and "'cells'" in found[0]


def test_a_kink_does_not_warn():
    group = cells("(a - clip(v, 0, 1) + int(v > 0)*v/2 - abs(v))/(10*ms)")
    assert DifferentiableNetwork(Network(group), [group.a])._engine.step.warnings == []
