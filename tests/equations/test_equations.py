"""What `model.equations` and `model.adjoint_equations` say. tests/convergence/ integrates them."""

import copy
import re

import numpy as np
import pytest
import sympy as sp
from brian2 import Hz, Network, NeuronGroup, PoissonGroup, PoissonInput, Synapses, TimedArray, linked_var, ms
from matplotlib.mathtext import MathTextParser

from brian2_gradsyn import DifferentiableNetwork
from brian2_gradsyn._equations.symbols import After, Name, OverTrial, Rate, SumOver, names
from brian2_gradsyn.paper import NIF, THETA, paper_network


def plain(expression):
    """With ordinary symbols, named as they print."""
    expression = expression.replace(Rate, lambda x: sp.Symbol(f"d_{x}"))
    return expression.xreplace({x: sp.Symbol(str(x).replace("/", "_")) for x in names(expression)})


def same(expression, text):
    symbols = {word: sp.Symbol(word) for word in re.findall(r"[A-Za-z]\w*\b(?!\()", text) if word != "pi"}
    return sp.expand(plain(expression) - sp.parse_expr(text, symbols)) == 0


def paper_model(f, width=0.1):
    ones = {"U": np.ones((3, 1)), "O": np.ones((2, 3)), "W": np.ones((3, 3)), "I_o": np.ones(3)}
    paper = paper_network(f, **ones, namespace={"tau_v": 25 * ms})
    return DifferentiableNetwork(paper.network, paper.trainable(), active_zone=width)


class Matrices:
    """The derived equations of the paper's network, written out for 3 neurons and 2 outputs."""

    def __init__(self, model):
        self.W, self.O = (
            sp.Matrix(rows, 3, sp.symbols(f"{n}:{rows * 3}")) for n, rows in (("W", 3), ("O", 2))
        )
        self.tau, self.equations, self.adjoint = sp.Symbol("tau"), model.equations, model.adjoint_equations

    @staticmethod
    def vector(name, size=3):
        return sp.Matrix(sp.symbols(f"{name}_:{size}"))

    def written_out(self, e, element, ends=None, weights=None):
        if isinstance(e, SumOver):
            term, group, index = e.args
            weights = {"slow": self.W, "output": self.O}[group.name]
            pairs = [{"pre": j, "post": i} for i in range(weights.rows) for j in range(3)]
            return sum(self.written_out(term, None, p, weights) for p in pairs if p[index.label] == element)
        if isinstance(e, Rate):
            return sp.Symbol(f"d{self.written_out(e.args[0], element)}")
        if isinstance(e, Name):
            if e.variable == "w" and e.role == "value":
                return weights[ends["post"], ends["pre"]]
            at = ends[e.index.label] if isinstance(e.index, Name) else element
            return sp.Symbol(str(e.home).replace("/", "_") + (f"_{at}" if e.group else ""))
        return e.func(*(self.written_out(x, element, ends, weights) for x in e.args)) if e.args else e

    def __call__(self, equations, group, left):
        size = 2 if group == "readout" else 3
        return sp.Matrix([self.written_out(equations[group, left], i) for i in range(size)])


@pytest.mark.parametrize("f", [NIF, THETA, "I*exp(-v) - v**2/tau_v"])
def test_the_papers_network_has_the_papers_equations(f):
    """The builder filters after the weights: I_slow = W s and o = O s. So the paper's p_s is p_q."""
    m = Matrices(paper_model(f))
    vector, tau, forward, back = m.vector, m.tau, m.equations, m.adjoint
    s, q, g, p_v, v, I = map(vector, ("s", "q_spike", "g_spike", "p_v", "v", "I"))

    def zero(difference):
        return sp.expand(difference).is_zero_matrix

    def of_f(by):
        rate = sp.parse_expr(f, {name: sp.Symbol(name) for name in ("v", "I", "tau_v")}).diff(by)
        return sp.diag(*(rate.subs({"v": v[i], sp.Symbol("I"): I[i]}) for i in range(3)))

    # Equation 2, and that W s and O s obey the equations of I_slow and o.
    ds = m(forward, "neurons", "ds/dt")
    assert zero(tau * ds - (-s + q))
    assert zero(m(forward, "neurons", "q_spike") - sp.diag(*g) * vector("dv"))
    filtered = dict(zip([*vector("I_slow"), *vector("o", 2)], [*(m.W * s), *(m.O * s)], strict=True))
    assert zero(m(forward, "neurons", "dI_slow/dt").subs(filtered) - m.W * ds)
    assert zero(m(forward, "readout", "do/dt").subs(filtered) - m.O * ds)

    # Equation 5: -dp_v/dt = f_v p_v - g dp_s/dt, where l does not read v.
    wanted = of_f(sp.Symbol("v")) * p_v - sp.diag(*g) * vector("dp_q_spike") + vector("dl_dv")
    assert zero(m(back, "neurons", "-dp_v/dt") - wanted)

    # Equations 6 and 7: -τ dp_s/dt = -p_s + ξ, with ξ = Wᵀ(f_I p_v) + ∂l/∂s.
    p_s, p_I = m(back, "neurons", "p_q_spike"), m(back, "neurons", "p_I")
    assert zero(p_I - of_f(sp.Symbol("I")) * p_v)
    parts = [("neurons", "p_s", 3), ("neurons", "p_I_slow", 3), ("readout", "p_o", 2)]
    rate = sum(
        (p_s.jacobian(vector(p, n)) * m(back, group, f"-d{p}/dt") for group, p, n in parts), sp.zeros(3, 1)
    )
    by_s = vector("dl_ds") + m.W.T * vector("dl_dI_slow") + m.O.T * vector("dl_do", 2)
    assert zero(tau * rate - (-p_s + m.W.T * vector("p_I") + by_s))

    # The gradients by I_o and U are the paper's as they stand.
    assert same(back["neurons", "dC/dI_o"].args[0], "p_I + dl_dI_o")
    assert str(back["neurons", "dC/du0"]) == "integral(dl/du0 + p_I*stimulus(t, 0))"
    # Those by W and O differ from its ∫ p_I s dt and ∫ ∂l/∂o s dt by d(p s)/dt, and p s is 0 at both ends.
    for synapses, group, x, source in (("slow", "neurons", "I_slow", "p_I"), ("output", "readout", "o", "0")):
        (integral,) = back[synapses, "dC/dw"].atoms(OverTrial)
        assert same(integral.args[0], f"p_{x}_post*q_spike_pre/tau + dl_dw")
        change = plain(forward["neurons", "ds/dt"]) * sp.Symbol(f"p_{x}") - plain(
            back[group, f"-dp_{x}/dt"]
        ) * sp.Symbol("s")
        assert same(change, f"p_{x}*q_spike/tau - ({source} + dl_d{x})*s")


def test_the_papers_reset_leaves_p_v_continuous():
    """The paper's footnote: the reset does not influence the gradient, where f is the same on both sides."""
    sections = paper_model(THETA).adjoint_equations.sections
    undo, moment = (s.equations for s in sections if s.assigns)
    assert [(str(lhs), rhs) for lhs, rhs in undo] == [("pbar_v", 0)]
    (after,) = moment[0].rhs.atoms(After)
    p_v, f, q, p_q, rest = sp.symbols("p_v f q p_q rest")
    # H is p_v f + rest after the spike, and rest + p_q q before it, with pbar_v undone and q = g f.
    values = {"pbar_v": 0, "p_t": 0, "d_v": f, "H": rest + p_q * q}
    before = plain(moment[0].rhs.xreplace({after: p_v * f + rest})).subs(
        {sp.Symbol(k): x for k, x in values.items()}
    )
    assert sp.expand(before + q / f * p_q) == p_v


def test_without_a_zone_the_synapses_jump():
    text = str(paper_model(NIF, width=0).equations)
    assert "I_slow_post <- I_slow_post + w/tau" in text
    assert "s <- s + 1/tau" in text
    assert "q_spike" not in text


@pytest.fixture(scope="module")
def everything():
    equations = """
    dv/dt = (I - v + gap + drive(t))/tau + 0.1*xi/sqrt(tau) : 1 (unless refractory)
    I = clip(x, 0, 1) + common : 1
    common : 1 (shared)
    x : 1
    gap : 1
    rest : second
    """
    G = NeuronGroup(
        4, equations, threshold="v > vt", reset="v *= 0.1", refractory="rest", method="euler", name="G"
    )
    equations = "dy/dt = (z - y)/tau : 1 \n z : 1 (linked)"
    H = NeuronGroup(4, equations, threshold="y > 1", refractory="y > 1", method="euler", name="H")
    H.z = linked_var(G, "v")
    model = """
    w : 1
    u : 1
    gap_post = w*(v_pre - v_post) : 1 (summed)
    da/dt = -a/tau : 1 (event-driven)
    """
    S = Synapses(
        G[:2],
        G[1:],
        model,
        on_pre="v += u; x += w*(1 - x); a += 1",
        on_post="w += a*(rand() - rand())",
        name="S",
    )
    S.connect()
    S.delay = 1 * ms
    P = PoissonGroup(2, 10 * Hz, name="P")
    kicks = Synapses(P, G, on_pre="v += 0.1*(i + j)", name="kicks")
    kicks.connect()
    G.run_regularly("x *= 0.9", dt=1 * ms)
    network = Network(G, H, S, P, kicks, PoissonInput(G, "v", 10, 10 * Hz, 0.1))
    namespace = {"tau": 10 * ms, "vt": 1.0, "drive": TimedArray([1, 2], dt=1 * ms)}
    trainable = [S.w, S.u, S.delay, G.rest, G.common, "tau", "vt"]
    model = DifferentiableNetwork(network, trainable, active_zone=0.1, namespace=namespace)
    return model.equations, model.adjoint_equations


def test_the_gated_equations_hold_the_whole_language(everything):
    equations = everything[0]
    assert same(equations["S", "da/dt"], "-a/tau")
    assert str(equations["G", "gap"]) == "sum[S, by post](w*(-v_post + v_pre))"
    assert {"xi", "I", "not_refractory", "not_refractory_post"} <= {
        str(x) for x in names(equations["G", "dv/dt"])
    }
    for part in (
        "q_spike_pre(t - delay)",
        "drive(t)",
        "z is linked to G.v",
        "x_post <- w*(1 - x_post) + x_post",
        "w <- a*(rand_1() - rand_2()) + w",
        "refractoriness ends when lastspike + rest <= t",
        "refractoriness ends when y <= 1",
        "x <- 0.9*x",
        "has no continuous form",
        "xi is white noise",
    ):
        assert part in str(equations)


def test_the_adjoint_holds_the_whole_language(everything):
    adjoint = everything[1]
    assert str(adjoint["G", "p_q_spike"]) == "sum[S, by pre]((not_refractory_post*p_v_post*u)(delay + t))"
    assert same(adjoint["S", "-dp_w/dt"], "p_gap_post*(v_pre - v_post) + dl_dw")
    assert str(adjoint["S", "dC/dw"]) == "p_w(0)"
    assert "sum[H, by i](p_y/tau)" in str(adjoint["G", "-dp_v/dt"])
    assert "sum[G](p_I)" in str(adjoint["G", "dC/dcommon"])
    for part in (
        "dC/ddelay <- ",
        "dC/drest <- ",
        "dC/dvt <- ",
        "p_t <- p_lastspike + p_t",
        "held at its draw",
    ):
        assert part in str(adjoint)


def test_equations_are_typeset_and_can_be_copied(everything):
    for equations in everything:
        latex = equations._repr_latex_()
        assert latex.startswith("$$\\begin{aligned}")
        assert latex.count("{") == latex.count("}")
        assert not re.search(r"\\text(bf)?\{[^}]*[_&]", latex)
        assert str(copy.deepcopy(equations)) == repr(equations)
    MathTextParser("path").parse(f"${sp.latex(everything[1]['G', 'p_q_spike'])}$")


def test_equations_read_as_people_write_them(everything):
    model = paper_model(THETA)
    latex = model.equations._repr_latex_()
    assert r"2\,\pi\,{v}" in latex and r"{{u}_{0}}\,\mathrm{stimulus}" in latex
    assert "pbar_v = p_v - g_spike*p_q_spike" in str(model.adjoint_equations)
    assert r"\mathrm{not\_refractory}" in everything[0]._repr_latex_()
    assert "what the jumps above give" in str(everything[1])
    assert "what the jumps above give" not in str(model.adjoint_equations)


def test_an_unknown_equation_names_the_known_ones(everything):
    with pytest.raises(KeyError, match="no equation for dw/dt. It has da/dt"):
        everything[0]["S", "dw/dt"]


def test_each_pathway_has_its_own_delay():
    G = NeuronGroup(2, "dv/dt = -v/ms : 1", threshold="v > 1", reset="v = 0", method="euler")
    S = Synapses(G, G, on_pre="v_post += 1", on_post="v_pre += 1", delay={"post": 2 * ms})
    S.connect()
    S.delay = 1 * ms
    model = DifferentiableNetwork(Network(G, S), [S.pre.delay, S.post.delay])
    assert "q_spike_post(-delay_post + t)" in str(model.equations[G, "dv/dt"])
    assert "q_spike_pre" not in str(model.adjoint_equations[S, "dC/ddelay_post"])
    assert "q_spike_pre" in str(model.adjoint_equations[S, "dC/ddelay"])
