"""A switch in time is differentiated or warned about, however it is spelt.

In each network a ramp ``u`` sets off an event at about 20 ms, which switches a flow of charge on. More drive
makes that earlier, so the integral of the charge grows.
"""

import numpy as np
import pytest
from brian2 import Network, NeuronGroup, Synapses, TimedArray, ms

from brian2_gradsyn import DifferentiableNetwork, GradientWarning, IntegralLoss

STATE = "onset : 1\nstep : integer\nmoment : second\non : boolean\nlevel : 1\nage : integer\ntimer : second"
#: The flow of charge, the code at the event, and code for every step.
SPELLINGS = {
    "steps_in_a_float": ("int(t_in_timesteps <= onset + 20)", "onset = t_in_timesteps", ""),
    "steps_in_an_integer": ("int(t_in_timesteps <= step + 20)", "step = t_in_timesteps", ""),
    "timestep": ("int(timestep(t, dt) - step < 20)", "step = timestep(t, dt)", ""),
    "rounded_time": ("exp(-(t/ms - onset)/5)", "onset = floor(t/dt)*dt/ms", ""),
    "decay_in_steps": ("exp(-(t_in_timesteps - step)/50)", "step = t_in_timesteps", ""),
    "time": ("int(t < moment + 2*ms)", "moment = t", ""),
    "sign": ("1 + sign(moment + 2*ms - t)", "moment = t", ""),
    "quotient": ("1 - (t - moment - 2.05*ms)/abs(t - moment - 2.05*ms)", "moment = t", ""),
    "table": ("pulse(t - moment)", "moment = t", ""),
    "decay_in_time": ("exp(-(t - moment)/(5*ms))", "moment = t", ""),
    "flag": ("int(on)", "on = True", ""),
    "level": ("level", "level = 1", ""),
    "compared_level": ("int(level > 0.5)", "level = 1", ""),
    "count": ("int(step > 0)", "step = 1", ""),
    "counter": ("int(age < 20)", "age = 0", "age += 1"),
    "decay_by_counter": ("exp(-age/50)", "age = 0", "age += 1"),
    "countdown": ("int(timer > 0*ms)", "timer = 2*ms", "timer -= dt"),
    "copied_flag": ("level", "on = True", "level = int(on)"),
    "copied_level": ("level", "onset = 1", "level = clip(onset, 0, 2)"),
    "polled": ("level", "onset = 1", "level = int(u > 0.9 or level > 0)"),
}
DRIVE = 1.02


def cell(name, rate, **options):
    equations = f"du/dt = drive/(20*ms) : 1\ndq/dt = ({rate})/ms : 1\ndrive : 1\n{STATE}"
    group = NeuronGroup(1, equations, method="euler", name=name, **options)
    group.drive, group.onset, group.step, group.moment, group.age = DRIVE, -1000, -1000, -100 * ms, 1000
    return group


def by_reset(name, rate, at_event, each_step, dt=None):
    group = cell(name, rate, threshold="u > 1", reset=f"{at_event}; u = -100")
    if each_step:
        group.run_regularly(each_step, dt=dt)
    return group, group, []


def by_pathway(name, rate, at_event, each_step):
    source, target = cell(f"{name}_source", "0", threshold="u > 1", reset="u = -100"), cell(name, rate)
    links = Synapses(source, target, on_pre=at_event, name=f"{name}_links")
    links.connect()
    if each_step:
        target.run_regularly(each_step)
    return source, target, [links]


def by_second_event(name, condition, at_event, each_step):
    events = {"late": f"({condition}) and level < 0.5"}
    group = cell(name, "level", threshold="u > 1", reset=f"{at_event}; u = -100", events=events)
    group.run_on_event("late", "level = 1")
    if each_step:
        group.run_regularly(each_step)
    return group, group, []


def by_sum(name):
    source = cell(f"{name}_source", "0", threshold="u > 1", reset="on = True; u = -100")
    target = cell(name, "level")
    links = Synapses(source, target, "level_post = int(on_pre) : 1 (summed)", name=f"{name}_links")
    links.connect()
    return source, target, [links]


def by_synapse(name, on_pre):
    source, target = cell(f"{name}_source", "0", threshold="u > 1", reset="u = -100"), cell(name, "level")
    links = Synapses(
        source, target, "x : 1\nlevel_post = x : 1 (summed)", on_pre=on_pre, name=f"{name}_links"
    )
    links.connect()
    return source, target, [links]


NETWORKS = {f"reset_{name}": (by_reset, *parts) for name, parts in SPELLINGS.items()}
NETWORKS |= {
    f"pathway_{name}": (by_pathway, *parts) for name, parts in SPELLINGS.items() if "u " not in str(parts)
}
NETWORKS |= {
    "polled_slowly": (by_reset, *SPELLINGS["polled"], 0.2 * ms),
    "event_by_flag": (by_second_event, "on", "on = True", ""),
    "event_by_count": (by_second_event, "step > 0", "step = 1", ""),
    "event_by_time": (by_second_event, "moment > 0*ms and t > moment + 2*ms", "moment = t", ""),
    "event_by_counter": (by_second_event, "age == 20", "age = 0", "age += 1"),
    "event_by_countdown": (by_second_event, "timer > 2*ms and on", "on = True; timer = 0*ms", "timer += dt"),
    "summed_flag": (by_sum,),
    "synaptic_level": (by_synapse, "x = 1"),
    "synaptic_increment": (by_synapse, "x += 1"),
}
#: The others are warned about.
DIFFERENTIATED = [
    *(f"reset_{name}" for name in ("flag", "compared_level", "count", "copied_flag")),
    "pathway_compared_level",
    *(
        f"{by}_{name}"
        for by in ("reset", "pathway")
        for name in ("decay_in_time", "level", "copied_level", "time", "sign")
    ),
    *("event_by_time", "summed_flag", "synaptic_level", "synaptic_increment"),
]


def build(name):
    make, *arguments = NETWORKS[name]
    return make(name, *arguments)


def warnings_of(objects, trainable):
    names = {"pulse": TimedArray([1, 0], dt=2 * ms)}
    return DifferentiableNetwork(Network(objects), trainable, namespace=names)._engine.step.warnings


@pytest.mark.parametrize("name", [name for name in NETWORKS if name not in DIFFERENTIATED])
def test_a_switch_that_is_not_differentiated_is_warned_about(name):
    parts = build(name)
    assert any(
        "leaves out the movement" in text and name in text for text in warnings_of(parts, [parts[0].drive])
    )


@pytest.mark.filterwarnings("error::brian2_gradsyn.GradientWarning")
def test_the_other_switches_are_differentiated():
    parts = [build(name) for name in DIFFERENTIATED]
    drives = [source.drive for source, _, _ in parts]
    model = DifferentiableNetwork(Network(parts), drives, threads=1)
    first, *others = (IntegralLoss(target, "q") for _, target, _ in parts)
    gradient = model.gradient(sum(others, first), 40 * ms)[1]
    for name, drive in zip(DIFFERENTIATED, drives, strict=True):
        # The charge flows for the time that is left, and the event comes at 20 ms/drive.
        left = 40 - 20 / DRIVE - 2 * (name == "event_by_time")
        charge = 5 * (1 - np.exp(-left / 5)) if "decay" in name else left
        charge = {"time": 2, "sign": 4}.get(name.partition("_")[2], charge)  # these two are pulses
        assert gradient[drive][0] / ms == pytest.approx(charge * 20 / DRIVE**2, rel=0.06), name


def test_a_loss_that_reads_such_a_switch_is_warned_about():
    source, target, links = by_pathway("cell", "0", "on = True", "")
    model = DifferentiableNetwork(Network(source, target, links), [source.drive], threads=1)
    with pytest.warns(GradientWarning, match="int.on.*integer or boolean 'on'.*Make it a float"):
        model.gradient(IntegralLoss(target, "int(on)"), 1 * ms)


@pytest.mark.parametrize(
    ("rate", "at_event", "each_step"),
    [
        ("0", "step += 1; onset = t_in_timesteps", ""),  # nothing else reads them
        ("level", "level += pulse(t) + int(t > 5*ms) + rand()", ""),
        ("int(age > 1020)", "level = 1", "age += 1"),  # nothing that is trained moves it
    ],
)
def test_what_no_moving_switch_follows_from_is_not_warned_about(rate, at_event, each_step):
    for make in (by_reset, by_pathway):
        parts = make("cell", rate, at_event, each_step)
        assert warnings_of(parts, [parts[0].drive]) == []
