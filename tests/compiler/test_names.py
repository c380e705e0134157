"""No name that a user may choose collides with ours, with C++'s or with another object's."""

import numpy as np
import pytest
from brian2 import Function, Network, NeuronGroup, StateMonitor, Synapses, ms
from oracles import assert_same_as_brian2, assert_same_as_differences

from brian2_gradsyn import DifferentiableNetwork, IntegralLoss, with_derivative


def in_cpp(code, slope, name=None, **options):
    function = Function(lambda x: x, arg_units=[1], return_unit=1)
    function.implementations.add_implementation("cpp", code, name=name, **options)
    return with_derivative(slope)(function)


def test_functions_keep_to_their_own_names():
    def scaling(name, factor):
        return in_cpp(f"double {name}(double x) {{ return {factor}*x; }}", str(factor), name)

    helped = "static double helper(double x) { return %d*x; } double f(double x) { return helper(x); }"
    nested = in_cpp("double f(double x) { return 2*g(x); }", "12", dependencies={"g": scaling("g", 6)})
    with_header = "#include <numeric>\ndouble f(double x) { return std::gcd(26, 39)*x; }"
    macros = "#define real 14\n#define time(x) (real*(x))\n#define f(x) time(x)"
    taken = ["gs", "Model", "gamma", "y0", "index", "x0", "std_", "gradsyn_run"]
    functions = [("f", scaling("f", 2), 2), ("f", scaling("f", 3), 3), ("f", nested, 12)]
    functions += [("f", in_cpp(helped % k, str(k)), k) for k in (4, 5)]
    functions += [("f", in_cpp(with_header, "13"), 13), ("f", in_cpp({"hashdefine_code": macros}, "14"), 14)]
    functions += [("f", in_cpp(None, "1", name="std::fabs"), 1), *((x, scaling(x, 7), 7) for x in taken)]
    groups = [NeuronGroup(1, f"y = {name}(a) : 1\na : 1", namespace={name: f}) for name, f, _ in functions]
    for group in groups:
        group.a = 1
    model = DifferentiableNetwork(Network(groups), [group.a for group in groups], threads=1)
    first, *others = (IntegralLoss(group, "y**2/2") for group in groups)
    gradient = model.gradient(sum(others, first), 1 * ms)[1]
    np.testing.assert_allclose([gradient[g.a][0] / ms for g in groups], [k**2 for _, _, k in functions])


def test_variables_constants_and_objects_may_have_any_name():
    words = ["real", "packet", "tape", "time", "key", "trials", "gs", "Model", "rows", "value", "H", "l"]
    constants = {name: 0.01 * (k + 1) for k, name in enumerate(words)}
    equations = (
        f"dv/dt = (2 + {' + '.join(words)} + event_driven + b_c)/(5*ms) : 1\nevent_driven : 1\nb_c : 1"
    )
    cells = NeuronGroup(2, equations, threshold="v > 1", reset="v = 0", method="euler", name="a")
    # Its variable and the other's are both "a_b_c", and its name is the one that we give an unnamed group.
    twin = NeuronGroup(2, "dc/dt = -c/(3*ms) : 1", method="euler", name="a_b")
    named, unnamed = (NeuronGroup(2, "v : 1", name=name) for name in ("neurongroup0", "neurongroup*"))
    links = Synapses(cells, twin, "start : 1\ntotal = 1 + start : 1", on_pre="c += start")
    links.connect()
    links.start, cells.b_c, named.v, unnamed.v = 0.3, 0.1, 1, 2
    monitors = [StateMonitor(g, x, True) for g, x in ((twin, "c"), (links, "total"), (unnamed, "v"))]
    network = Network(cells, twin, named, unnamed, links, monitors)
    model = DifferentiableNetwork(network, [links.start, "H", "l", "time"], namespace=constants, threads=1)
    assert "H_total = " in str(model.adjoint_equations) and "l_loss" in str(model.adjoint_equations)
    assert_same_as_differences(model, IntegralLoss(twin, "c**2") + IntegralLoss(links, "start*total"), 6 * ms)
    assert_same_as_brian2(model, 6 * ms)


@pytest.mark.parametrize(
    ("value", "held"),
    [(np.random.beta, "a function"), ([1], "type list"), (np, "type module"), (None, "None")],
)
def test_a_constant_that_something_has_replaced_is_named(value, held):
    group = NeuronGroup(1, "dv/dt = (beta - v)/ms : 1", method="euler")
    with pytest.raises(KeyError, match=f"'beta' holds .*{held}.*not a number.*import"):
        DifferentiableNetwork(Network(group), ["beta"], namespace={"beta": value})
