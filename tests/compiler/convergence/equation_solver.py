"""Integrate `model.equations` and `model.adjoint_equations` with SciPy, reading nothing else of the model.

It knows no neuron and no adjoint: every formula comes from those two objects. A delayed term is read from
an earlier pass, which serves where no delay lies on a loop.
"""

import functools
import operator
from typing import NamedTuple

import numpy as np
import sympy as sp
from brian2.core.namespace import DEFAULT_UNITS
from scipy.integrate import solve_ivp

from brian2_gradsyn._equations.symbols import Across, After, At, Name, OverTrial, Rate, SumOver, T, names

ACCURACY = {"rtol": 1e-6, "atol": 1e-8}
FOLDS = {sp.Add: operator.add, sp.Mul: operator.mul, sp.And: np.logical_and, sp.Or: np.logical_or}
PLAIN = {sp.Pow: np.float_power, sp.Not: np.logical_not, sp.exp: np.exp, sp.cos: np.cos, sp.sin: np.sin}
PLAIN |= {sp.Lt: operator.lt, sp.Le: operator.le, sp.Gt: operator.gt, sp.Ge: operator.ge}
P_T = T.playing("adjoint").home


class Happening(NamedTuple):
    """An event of one element at a time, or its arrival after a delay."""

    event: object
    element: int
    time: float
    delayed: bool

    def concerns(self, section):
        return section.event == self.event and (section.delay is not None) == self.delayed


class Solver:
    """``loss`` maps the name of a group to its part of l, as a function from variable names to symbols."""

    def __init__(self, model, loss, constants):
        self.forward, self.backward = model.equations.sections, model.adjoint_equations.sections
        self.objects, self.constants = {obj.name: obj for obj in model.network.sorted_objects}, constants
        flows = [eq for s in self.forward + self.backward if s.kind == "flow" for eq in s.equations]
        self.defined = {lhs.home: rhs for lhs, rhs in flows if isinstance(lhs, Name)}
        self.rates = {
            names(lhs)[0]: rhs if isinstance(lhs, Rate) else -rhs for lhs, rhs in flows if not lhs.is_Symbol
        }
        self.losses = {group: part(functools.partial(Name, group)) for group, part in loss.items()}
        self.defined[Name("", "l")] = sum(SumOver(x, sp.Symbol(g), 0) for g, x in self.losses.items())
        self.gradients = {lhs: rhs for s in self.backward if s.kind == "gradient" for lhs, rhs in s.equations}
        self.paths = {"value": [], "adjoint": []}
        self.passes = 2 if any(rhs.has(At) for _, rhs in flows) else 1
        self.compiled = functools.cache(self._compiled)

    def size(self, x):
        if not x.group:
            return 1
        owner = self.objects[x.group]
        return 1 if x.variable in owner.variables and owner.variables[x.variable].scalar else len(owner)

    def _compiled(self, e):
        """A function from the values at one moment to those of an expression."""
        if isinstance(e, Name):
            return self._indexed(e.index, self._lookup(e.home))
        if isinstance(e, At):
            return self._earlier_pass(*e.args)
        if isinstance(e, Rate) and not e.args[0].is_Symbol:
            return self.compiled(self._chain(e.args[0]))
        if isinstance(e, Rate):
            return self._indexed(e.args[0].index, self.compiled(self._rate(e.args[0].home)))
        if isinstance(e, After):
            return lambda at: self.compiled(e.args[0])(at["after"])
        if isinstance(e, SumOver):
            return self._sum(*e.args)
        if e.is_number or e in (sp.true, sp.false):
            return self._constant(float(e) if e.is_number else bool(e))
        if isinstance(e, sp.Piecewise):
            yes, test, no = map(self.compiled, (*e.args[0], sp.Piecewise(*e.args[1:])))
            return lambda at: np.where(test(at), yes(at), no(at))
        parts, fold, function = [self.compiled(x) for x in e.args], FOLDS.get(e.func), PLAIN.get(e.func)
        if fold:
            return lambda at: functools.reduce(fold, [part(at) for part in parts])
        return lambda at: function(*[part(at) for part in parts])

    def _constant(self, value):
        return lambda at: value

    def _earlier_pass(self, e, time):
        def value(at):
            t = float(np.ravel(self.compiled(time)(at))[0])
            paths = self.paths["adjoint" if any(x.role == "adjoint" for x in names(e)) else "value"]
            return next((self.value(e, t, path(t)) for start, end, path in paths if start <= t <= end), 0)

        return value

    def _indexed(self, index, values):
        if not isinstance(index, Name):
            return values
        positions = self.compiled(index)({})
        return lambda at: found[positions] if np.size(found := values(at)) > 1 else found

    def _sum(self, term, group, index):
        term, ones = self.compiled(term), np.ones(len(self.objects[group.name]))
        if index == 0:
            return lambda at: (term(at) * ones).sum(keepdims=True)
        synapses, positions = self.objects[group.name], self.compiled(index)({})
        ends = {"pre": "source", "post": "target"}
        size = len(getattr(synapses, ends[index.label])) if index.label in ends else len(ones)
        return lambda at: np.bincount(positions, term(at) * ones, size)

    def _lookup(self, x):
        if x in self.defined:
            found = self.compiled(self.defined[x])
        elif x.role == "loss":
            found = self.compiled(sp.diff(self.losses.get(x.group, 0), x.playing("value")))
        else:
            found = self._constant(self.start(x))
        key = str(x._hashable_content())
        return lambda at: at[key] if key in at else at.setdefault(key, found(at))

    def start(self, x):
        if x.role != "value" or x.variable == "t":
            return np.zeros(self.size(x))
        if x.variable == "delay":
            return np.asarray(self.objects[x.group].delay[:])
        if x.group and x.variable in self.objects[x.group].variables:
            values = self.objects[x.group].variables[x.variable].get_value()
            return values * (1 if values.dtype.kind == "i" else 1.0)
        return np.array([float((DEFAULT_UNITS | self.constants)[x.variable])])

    def _rate(self, x):
        return self._chain(self.defined[x]) if x in self.defined else sp.sympify(self.rates.get(x, 0))

    def _chain(self, e):
        if isinstance(e, At):
            return At(self._chain(e.args[0]), e.args[1])
        sums = {term: sp.Dummy() for term in e.atoms(SumOver)}
        flat, back = e.xreplace(sums), {hole: term for term, hole in sums.items()}
        moving = [x for x in names(flat) if x.home in self.rates or x.home in self.defined]
        found = sum(flat.diff(x) * Rate(x) for x in moving) + flat.diff(T)
        found += sum(
            flat.diff(hole) * SumOver(self._chain(s.args[0]), *s.args[1:]) for s, hole in sums.items()
        )
        return found.xreplace(back)

    def moment(self, t, values):
        return {str(x._hashable_content()): found for x, found in (values | {T.home: t}).items()}

    def value(self, e, t, values, after=None):
        return self.compiled(e)(self.moment(t, values) | {"after": after})

    def jump(self, section, element, t, values, after=None):
        """The values after a section's assignments."""
        new, count = dict(values), len(self.objects[section.group])
        chosen = [element] if section.index is None else self.value(section.index, t, {}) == element
        for lhs, rhs in section.equations:
            with np.errstate(divide="ignore", invalid="ignore"):
                change = (self.value(rhs - lhs, t, values, after) * np.ones(count))[chosen]
            index = np.arange(count) if lhs.index is None else self.value(sp.sympify(lhs.index), t, {})
            new[lhs.home] = new.get(lhs.home, self.start(lhs.home)).copy()
            np.add.at(new[lhs.home], (index * np.ones(count)).astype(int)[chosen], change)
        return new

    def integrate(self, rates, span, values, known=lambda t: {}, scale=1, **options):
        """Return SciPy's solution, and a function that gives all values at any time of it."""
        bounds = np.cumsum([0, *(self.size(x) for x in rates)])
        places = {x: slice(*bounds[k : k + 2]) for k, x in enumerate(rates)}
        functions = [(places[x], self.compiled(rate)) for x, rate in rates.items()]

        def named(t, y):
            return values | known(t) | {x: y[place] / scale for x, place in places.items()}

        def derivative(t, y):
            at, found = self.moment(t, named(t, y)), np.empty(len(y))
            for place, function in functions:
                found[place] = function(at)
            return found * scale

        events = [self._watch(event, element, named) for event, element in options.pop("events", ())]
        first = np.concatenate([values[x] for x in rates]) * scale
        run = solve_ivp(derivative, span, first, dense_output=True, events=events or None, **ACCURACY)
        return run, lambda t: named(t, run.sol(t))

    def _watch(self, event, element, named):
        distance = self.compiled(sp.Piecewise((event.distance, event.mask), (-1, True)))

        def crossing(t, y):
            return distance(self.moment(t, named(t, y)))[element]

        crossing.terminal, crossing.direction = True, 1
        return crossing

    def run(self, duration):
        """The stretches between events, each with the event that ends it."""
        rates = {x: rate for x, rate in self.rates.items() if x.role == "value"}
        jumps = [s for s in self.forward if s.kind == "jump"]
        events = dict.fromkeys(s.event for s in jumps)
        events = [(event, k) for event in events for k in range(len(self.objects[event.group]))]
        values = {x: self.start(x) for x in [*rates, *(lhs.home for s in jumps for lhs, _ in s.equations)]}
        t, stretches, on_the_way = 0, [], []
        while t < duration:
            stop = min([duration, *(arrival for arrival, _ in on_the_way)])
            run, path = self.integrate(rates, (t, stop), values, events=events)
            start, t, values, before = t, run.t[-1], path(run.t[-1]), {}
            found = [Happening(*e, t, False) for e, ts in zip(events, run.t_events, strict=True) if len(ts)]
            what = found[0] if found else on_the_way.pop(0)[1] if t < duration else None
            for section in (s for s in jumps if what and s.event == what.event):
                if what.concerns(section):
                    before[section.group, section.index] = values
                    values = self.jump(section, what.element, t, values)
                elif section.delay:
                    on_the_way.append((t + self.value(section.delay, t, {})[0], what._replace(delayed=True)))
            stretches.append((start, t, path, what, before))
        self.paths["value"] = [stretch[:3] for stretch in stretches]
        return stretches

    def run_back(self, stretches):
        """The adjoints and the gradients at the start."""
        rates = {x: rate for x, rate in self.rates.items() if x.role == "adjoint"}
        rates |= {x: -term.args[0] for x, rhs in self.gradients.items() for term in rhs.atoms(OverTrial)}
        costates = [x for x in self.defined if x.role == "costate"]
        back, after, handed_on, paths = {x: self.start(x) for x in [*rates, *costates]}, None, {}, []
        for start, end, path, what, before in reversed(stretches):
            back[P_T] = handed_on.get(end, np.zeros(1))
            for section in (s for s in self.backward if what and what.concerns(s)):
                state = before[section.group, section.index] if section.kind == "jump" else path(end)
                back = self.jump(section, what.element, end, state | back, after)
                back = {x: values for x, values in back.items() if x.role != "value"}
            if what and what.delayed:
                handed_on[what.time] = back[P_T]
            back = self._across(self._from_costates(back, costates, end, path(end)), end, path(end), 1)
            # Adjoints are about a millisecond in size.
            paths.append((start, end, self.integrate(rates, (end, start), back, path, scale=1e3)[1]))
            back = self._across({x: paths[-1][2](start)[x] for x in rates}, start, path(start), -1)
            back |= {x: self.value(x, start, path(start) | back) for x in costates}
            after = self.moment(start, path(start) | back)
        self.paths["adjoint"] = paths
        return back

    def gradient(self, duration):
        """Return the gradient by (group, variable), and the number of events."""
        stretches = [self.run(duration) for _ in range(self.passes)][-1]
        back = [self.run_back(stretches) for _ in range(self.passes)][-1]
        found = {x: back[rhs.args[0] if isinstance(rhs, At) else x] for x, rhs in self.gradients.items()}
        return {(x.group, x.variable): values for x, values in found.items()}, len(stretches) - 1

    def _from_costates(self, back, costates, t, state):
        """Solve the definitions of the costates for p."""
        wanted = {x: back.pop(x) for x in costates}
        for _ in range(3):
            for x, values in wanted.items():
                back[x.playing("adjoint")] = (
                    back[x.playing("adjoint")] + values - self.value(x, t, state | back)
                )
        return back

    def _across(self, back, t, state, sign):
        for x, rhs in self.gradients.items():
            for term in rhs.atoms(Across):
                back[x] = back[x] + sign * self.value(term.args[0], t, state | back)
        return back
