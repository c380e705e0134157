"""The statements that build groups of neurons and synapses, with their values and links."""

from typing import Any

import numpy as np
from brian2 import (
    NeuronGroup,
    PoissonGroup,
    SpatialNeuron,
    SpikeGeneratorGroup,
    Subgroup,
    Synapses,
    second,
)
from brian2.core.variables import Subexpression

from ..._brian.internals import connections, linked_names, pathways, refractory
from .arguments import (
    integration,
    model_source,
    pathway_arguments,
    placement,
    stored_variables,
    string_or_scalar,
)
from .draft import Draft
from .links import link_index, link_source, nesting
from .literals import attribute, call, is_plain_name, mapping, scalar, text
from .morphology import write_morphology
from .strings import equations


def write_neurons(draft: Draft, group: NeuronGroup) -> None:
    custom = {event: text(code) for event, code in group.events.items() if event != "spike"}
    pause = refractory(group)
    spatial = isinstance(group, SpatialNeuron)
    source = call(
        "SpatialNeuron" if spatial else "NeuronGroup",
        write_morphology(draft.out, group.morphology, "morphology") if spatial else str(len(group)),
        model_source(group),
        threshold=text(group.events["spike"]) if "spike" in group.events else None,
        reset=text(group.event_codes["spike"]) if "spike" in group.event_codes else None,
        refractory=None if pause is False else string_or_scalar(pause),
        events=mapping(custom) if custom else None,
        **integration(group),
        **_group_arguments(draft, group),
    )
    name = draft.define(group, source)
    for event, code in group.event_codes.items():
        if event != "spike":
            draft.out.add(call(f"{name}.run_on_event", repr(event), text(code)))
    for event, resetter in group.resetter.items():
        when = "resets" if event == "spike" else "after_resets"
        draft.part(resetter, f"{name}.resetter[{event!r}]", when, group.order)
    if spatial:
        draft.part(group.diffusion_state_updater, f"{name}.diffusion_state_updater", "groups", 1)
    _thresholders(draft, group, name)
    _updaters(draft, group, name)
    _state(draft, group, name)


def write_poisson_group(draft: Draft, group: PoissonGroup) -> None:
    rates = group.variables["rates"]
    if isinstance(rates, Subexpression):
        given = text(rates.expr)
    else:
        given = draft.out.values(f"{group.name}.rates", rates.get_value(), rates.dim)
    source = call("PoissonGroup", str(len(group)), given, **_group_arguments(draft, group))
    _thresholders(draft, group, draft.define(group, source))


def write_generator(draft: Draft, group: SpikeGeneratorGroup) -> None:
    indices, times, period = (
        group.variables[v].get_value() for v in ("neuron_index", "spike_time", "period")
    )
    source = call(
        "SpikeGeneratorGroup",
        str(len(group)),
        draft.out.array(f"{group.name}.indices", indices),
        draft.out.array(f"{group.name}.times", times, second.dim),
        period=scalar(period.item() * second) if period.item() else None,
        clock=draft.refer(group.clock),
        **placement(group, "thresholds"),
    )
    draft.late_namespace(group, draft.define(group, source))


def write_subgroup(draft: Draft, group: Subgroup) -> None:
    source = call(
        "Subgroup", draft.refer(group.source), str(group.start), str(group.stop), name=repr(group.name)
    )
    draft.late_namespace(group, draft.define(group, source))


def write_synapses(draft: Draft, synapses: Synapses) -> None:
    index = synapses.multisynaptic_index
    source = call(
        "Synapses",
        draft.refer(synapses.source),
        draft.refer(synapses.target),
        model_source(synapses),
        **pathway_arguments(synapses),
        multisynaptic_index=None if index is None else repr(index),
        **integration(synapses),
        **_group_arguments(draft, synapses),
    )
    name = draft.define(synapses, source)
    _connect(draft, synapses, name)
    for pathway in pathways(synapses):
        path = attribute(name, pathway.objname)
        draft.part(pathway, path, "synapses", -1 if pathway.prepost == "pre" else 1)
        delay = pathway.variables["delay"]
        if not delay.scalar and delay.get_value().any():
            delays = draft.out.values(f"{pathway.name}.delay", delay.get_value(), delay.dim)
            draft.out.add(f"{path}.delay = {delays}")
    for variable, updater in synapses.summed_updaters.items():
        draft.part(updater, f"{name}.summed_updaters[{variable!r}]", "groups", None)
    _updaters(draft, synapses, name)
    _state(draft, synapses, name)
    write_links(draft, [synapses])


def write_links(draft: Draft, groups: list[Any]) -> None:
    owners = [obj for obj in draft.objects if isinstance(obj, NeuronGroup | PoissonGroup | Synapses)]
    found = [
        (group, name, *link_source(group, name, owners)) for group in groups for name in linked_names(group)
    ]
    # Subexpressions and synapses may read other links, so they are linked to last.
    found.sort(key=lambda link: (isinstance(link[2], Synapses), nesting(link[0], link[1])))
    for group, name, owner, original in found:
        index = link_index(group, name, owner)
        if isinstance(index, np.ndarray):
            given: str | None = draft.out.array(f"{group.name}.{name}.index", index)
        else:
            given = index and repr(index)
        link = call("linked_var", draft.refer(owner), repr(original), index=given)
        draft.out.add(call("setattr", draft.refer(group), repr(name), link))


def _connect(draft: Draft, synapses: Synapses, name: str) -> None:
    pre, post = connections(synapses)
    if not len(pre):
        draft.out.add(f"{name}.connect(False)")
        return
    i = draft.out.array(f"{synapses.name}.i", pre - getattr(synapses.source, "start", 0))
    j = draft.out.array(f"{synapses.name}.j", post - getattr(synapses.target, "start", 0))
    draft.out.add(call(f"{name}.connect", i=i, j=j))


def _group_arguments(draft: Draft, group: Any) -> dict[str, str | None]:
    return {
        "namespace": draft.externals(group),
        "clock": draft.refer(group.clock),
        "order": str(int(group.order)) if group.order else None,
        "name": repr(group.name),
    }


def _state(draft: Draft, group: NeuronGroup | Synapses, name: str) -> None:
    declared = {equation.varname for equation in equations(group)}
    for variable_name, variable in stored_variables(group).items():
        values = variable.get_value()
        if variable_name in {"lastspike", "lastupdate"} - declared:
            values = values - draft.network.t_
        starts_at_zero = variable_name not in ("lastspike", "not_refractory")
        if not values.size or (starts_at_zero and not values.any()):
            continue
        source = draft.out.values(f"{group.name}.{variable_name}", values, variable.dim)
        if is_plain_name(variable_name) and variable_name not in {*vars(group), *dir(group.__class__)}:
            draft.out.add(f"{name}.{variable_name} = {source}")
        else:
            draft.out.add(f"{name}.variables[{variable_name!r}].set_value({source})")


def _thresholders(draft: Draft, group: NeuronGroup | PoissonGroup, name: str) -> None:
    for event, thresholder in group.thresholder.items():
        when = "thresholds" if event == "spike" else "after_thresholds"
        draft.part(thresholder, f"{name}.thresholder[{event!r}]", when, group.order)


def _updaters(draft: Draft, group: NeuronGroup | Synapses, name: str) -> None:
    for kind, when in (("state_updater", "groups"), ("subexpression_updater", "before_start")):
        if getattr(group, kind) is not None:
            draft.part(getattr(group, kind), f"{name}.{kind}", when, group.order)
