"""Flows that change in time, and times and rates with units."""

import math
import re
from pathlib import Path

import numpy as np
import pytest

from hpcsim.card import read_card, study_from_mapping
from hpcsim.model.flow import SHEAR, Flow
from hpcsim.model.protocol import Oscillation
from hpcsim.model.study import Times

PLAIN = "particle: {lambda: 5}\npeclet: 2\n"
SOLVENT = "particle: {length: 200 nm, diameter: 100 nm}\nviscosity: 1 mPa s\ntemperature: 300 K\n"
BROWNIAN_TIME = 1e-3 * (math.pi / 6 * 2e-21) / (1.380649e-23 * 300)
STEP = "protocol: {steps: [{duration: 4}]}\n"
CYCLE = "protocol: {oscillation: {strain: 1}}\n"
TABLE = "protocol: {table: flow.csv}\n"
G = SHEAR.gradient


def write_table(time="t", unit="", path="flow.csv"):
    names = [f"d{u}d{x}{unit}" for u in "uv" for x in "xy"]
    Path(path).write_text(f"{time},{','.join(names)}\n1,0,50,0,0\n1.5,0,-200,0,0\n3,10,0,0,-10\n")


def test_steps_multiply_the_flow_of_the_card_or_their_own(read):
    steps = "[{duration: 8}, {duration: 4, rate: 0}, {duration: 2, rate: -3, flow: planar}]"
    study = read(PLAIN + f"protocol: {{steps: {steps}, every: 0.5}}", "peclet=[1, 2]")
    first, second = study.cases
    assert first.protocol is second.protocol
    assert first.protocol.times.tolist() == [0, 8, 8, 12, 12, 14]
    expected = [G, 0 * G, np.diag([-3, 3, 0])]
    assert np.array_equal(first.protocol.gradient(np.array([8, 12, 14])), expected)
    assert (first.times, study.in_seconds) == (Times(every=0.5), False)


def test_an_override_reaches_into_a_list(read, refused):
    assert read(PLAIN + STEP, "protocol.steps.0.duration=7").cases[0].protocol.end == 7
    assert "counted from 0" in refused(PLAIN + STEP, "protocol.steps.1.duration=7")


def test_steps_in_seconds_follow_each_rate(read):
    steps = "[{duration: 0.1 s}, {duration: 3, rate: 50 1/s}]"
    text = f"shear_rate: [100 1/s, -10 1/s]\nprotocol: {{steps: {steps}, every: 10 ms}}"
    study = read(SOLVENT + text)
    back, forth = study.cases
    assert (back.rate, back.times.every, forth.times.every) == (-10, 0.1, 1)
    assert (back.protocol.end, forth.protocol.end) == (4, 13)
    # A bare rate follows the sign of shear_rate, and one with a unit has its own.
    assert back.protocol.gradients[:, 0, 1].tolist() == [-1, -1, 5, 5]
    assert forth.protocol.gradients[:, 0, 1].tolist() == [1, 1, 0.5, 0.5]
    assert study.in_seconds and study.typed_order == (1, 0)


def test_steps_in_seconds_need_no_shear_rate(read):
    steps = (
        "[{duration: 1 s, rate: 20 1/s}, {duration: 1 s, rate: -80 1/s}, {duration: 2 s, rate: 0}]"
    )
    study = read(SOLVENT + f"protocol: {{steps: {steps}}}")
    (case,) = study.cases
    assert case.peclet == pytest.approx(80 * BROWNIAN_TIME, rel=1e-11)
    assert (case.protocol.times[1::2] / case.rate).tolist() == [1, 2, 4]
    assert (case.protocol.gradients[::2, 0, 1] * case.rate).tolist() == [20, -80, 0]
    assert any("rate of 80 1/s" in note for note in study.notes)


@pytest.mark.parametrize(
    "setting",
    [
        "frequency=2 Hz",
        "angular_frequency=12.5663706143592 rad/s",
        "protocol.oscillation.frequency=2000 mHz",
    ],
)
def test_an_oscillation_in_lab_units(read, setting):
    study = read(SOLVENT + "protocol: {oscillation: {strain: [5, linear, 10%]}}", setting)
    assert [case.protocol for case in study.cases] == [Oscillation(SHEAR, s) for s in (0, 0.1, 5)]
    assert study.typed_order == (2, 0, 1)
    assert study.cases[0].rate == pytest.approx(4 * math.pi, rel=1e-14)
    assert study.cases[0].peclet == pytest.approx(4 * math.pi * BROWNIAN_TIME, rel=1e-11)


def test_an_oscillation_may_be_given_its_time_to_settle(read):
    assert read(PLAIN + CYCLE + "duration: 90\nburn_in: 30").cases[0].times == Times(90, 30)


def test_times_with_and_without_units(read):
    text = "shear_rate: 200 1/s\nduration: 1 min\ndt: 0.25\nstartup: {until: 50 ms, every: 2}"
    study = read(SOLVENT + text)
    assert (study.cases[0].times, study.in_seconds) == (Times(12000, None, 0.25, 10, 2), True)
    assert not read(SOLVENT + text, "startup.until=10").in_seconds


@pytest.mark.parametrize(
    ("time", "unit", "seconds", "extra"),
    [("t [ms]", " [1/s]", 1e-3, ""), ("t", "", 1, ""), ("t [s]", "", 1, "shear_rate: -7 1/s")],
)
def test_a_table_in_seconds_keeps_its_times_and_rates(read, time, unit, seconds, extra):
    write_table(time, unit)
    study = read(SOLVENT + TABLE + extra, "protocol.every=1 ms")
    (case,) = study.cases
    rate, history = abs(case.rate), case.protocol
    assert study.in_seconds and case.peclet == pytest.approx(rate * BROWNIAN_TIME, rel=1e-11)
    assert (history.origin + history.times) / rate == pytest.approx(seconds * np.array([1, 1.5, 3]))
    assert history.gradients[:, 0, 1] * rate == pytest.approx([50, -200, 0])
    assert case.times.every / rate == pytest.approx(1e-3)


def test_a_bare_table_is_in_units_of_the_rate_of_the_card(read):
    write_table()
    study = read(SOLVENT + TABLE + "shear_rate: [-1 1/s, 2 1/s, 3 1/s]")
    back, forth, faster = (case.protocol for case in study.cases)
    assert forth is faster and forth == read(PLAIN + TABLE).cases[0].protocol
    assert forth.times.tolist() == [0, 0.5, 2] and np.array_equal(back.gradients, -forth.gradients)
    assert kinds(study) == ["scaled table"]


def test_a_table_is_found_beside_its_card(tmp_path):
    write_table(path=tmp_path / "flow.csv")
    (tmp_path / "card.yaml").write_text(PLAIN + TABLE)
    assert read_card(tmp_path / "card.yaml").cases[0].protocol.end == 2


def test_each_path_is_a_case_in_the_order_of_the_table(read):
    rows = "b,0,0,1,0,0\nb,1,0,1,0,0\nA,0,1,0,0,-1\nA,3,1,0,0,-1\n"
    Path("flow.csv").write_text("Path Name,t,dudx,dudy,dvdx,dvdy\n" + rows)
    cases = read(PLAIN + TABLE, "peclet=[2, 1]").cases
    found = [(case.peclet, case.path, case.protocol.end) for case in cases]
    assert found == [(1, "b", 1), (1, "A", 3), (2, "b", 1), (2, "A", 3)]
    (case,) = read(PLAIN + TABLE, "protocol.where={Path Name: A}").cases
    assert case.protocol == cases[1].protocol


def test_arrays_from_python_need_not_fit_on_a_card():
    times = np.linspace(0, 5, 50_000)
    gradients = np.sin(times)[:, None, None] * G
    for table, order in [
        ((times, gradients), "dui/dxj"),
        ({"t": times, "gradU": gradients.swapaxes(1, 2)}, "openfoam"),
    ]:
        card = {
            "particle": {"lambda": 2},
            "peclet": 1,
            "protocol": {"table": table, "order": order},
        }
        study = study_from_mapping(card)
        assert np.array_equal(study.cases[0].protocol.gradients, gradients)
        assert len(study.card_text) < 200


def test_without_noise_a_table_in_seconds_needs_no_sizes(read):
    write_table("t [s]")
    (case,) = read(PLAIN + TABLE, "peclet=inf").cases
    assert (case.peclet, case.rate, case.protocol.end) == (math.inf, 200, 400)


def test_a_negative_rate_reverses_the_flow(read):
    study = read(SOLVENT + "shear_rate: {from: 0.3 1/s, to: -0.3 1/s, step: 0.1 1/s}")
    assert [case.rate for case in study.cases] == [-0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3]
    assert study.typed_order == (6, 5, 4, 3, 2, 1, 0) and study.flow == SHEAR
    back, _, _, rest, *_, forth = study.cases
    assert (back.flow, back.peclet, rest.peclet) == (Flow.from_gradient(-G), forth.peclet, 0)


ABSOLUTE = "protocol: {steps: [{duration: 1 s, rate: 5 1/s}]}\n"
REFUSALS = [
    *(
        (PLAIN + STEP + line, f"4: {line.split(':')[0]}: .*Remove this key")
        for line in (
            "startup: true",
            "target_error: 1%",
            "burn_in: 0",
            "duration: 9",
        )
    ),
    (PLAIN + "protocol: {every: 1}", "3: protocol: .*one of steps"),
    (PLAIN + "protocol: {steps: [{duration: 1}], table: a.csv}", "3: protocol.table: .*mixed"),
    (PLAIN + "protocol: {steps: [{duration: 1}], order: paraview}", "3: protocol.order: .*none"),
    (PLAIN + "protocol: {steps: [{duration: 1}], every: rows}", "3: protocol.every: only a table"),
    (PLAIN + "protocol: {table: flow.csv, geometry: round}", "3: protocol.geometry: .*axisymm"),
    (
        SOLVENT + "protocol: {table: flow.csv, every: rows}\ntrajectories: {count: 1, every: 1}",
        "5: trajectories.every: .*one grid",
    ),
    (PLAIN + "protocol: {steps: []}", "3: protocol.steps: "),
    (
        PLAIN + "protocol:\n steps:\n - duration: 1\n - rate: 1",
        "6: protocol.steps.duration: .*missing",
    ),
    (PLAIN + "protocol: {steps: [{duration: 0}]}", "3: protocol.steps.duration: .*too small"),
    (PLAIN + "protocol: {steps: [{duration: 1}], every: 2}", "3: protocol.every: .*longer"),
    (PLAIN + "protocol: {steps: [{duration: 1}], every: 1e-6}", "3: protocol.every: .*100,000"),
    (PLAIN + "protocol: {oscillation: {strain: 0}}", "3: .*write linear"),
    (PLAIN + "protocol: {table: absent.csv}", "3: protocol.table: absent.csv"),
    (PLAIN + TABLE, "3: protocol.table: .*in seconds"),
    (PLAIN + ABSOLUTE, "3: protocol.steps.rate: .*dimensionless"),
    (PLAIN + CYCLE + "flow: none", "3: protocol.oscillation: .*nothing oscillates"),
    (PLAIN + "frequency: 1 Hz", "3: frequency: only an oscillation"),
    (PLAIN.replace("2", "inf") + "initial: steady", "3: initial: .*no steady state"),
    (SOLVENT + CYCLE, "1: angular_frequency: .*missing"),
    (SOLVENT + CYCLE + "shear_rate: 1 1/s", "5: shear_rate: .*frequency in its place"),
    (SOLVENT + CYCLE + "frequency: 1 rad/s", "5: frequency: .*2π"),
    (SOLVENT + CYCLE + "angular_frequency: 1 Hz", "5: angular_frequency: .*2π"),
    (SOLVENT + STEP, "1: shear_rate: .*missing"),
    (SOLVENT + STEP + "shear_rate: [0, 1 1/s]", "5: shear_rate: a rate of 0"),
    (SOLVENT + STEP.replace("4", "4 s") + "shear_rate: 0 1/s", "5: shear_rate: a rate of 0"),
    (SOLVENT + ABSOLUTE.replace("1 s", "1"), "4: protocol.steps.duration: .*Give it a unit"),
    (SOLVENT + ABSOLUTE + "shear_rate: 0 1/s", "5: shear_rate: a rate of 0"),
    (SOLVENT + TABLE + "shear_rate: 1e-9 1/s", "4: protocol.table: .*times the card's rate"),
    (SOLVENT + ABSOLUTE + "initial: steady", "5: initial: .*Give shear_rate"),
    (SOLVENT + ABSOLUTE + "shear_rate: [1 1/s, 2 1/s]", "5: shear_rate: .*the same"),
    (SOLVENT + "shear_rate: 9 1/s\nduration: 1 s\nburn_in: 10", "6: burn_in: 10 at 9 1/s leaves"),
    (SOLVENT + "shear_rate: 9 1/s\nduration: 1 m", "5: duration: .*not a unit of time"),
]


@pytest.mark.parametrize(("content", "expected"), REFUSALS, ids=[row[1] for row in REFUSALS])
def test_refusals(refused, content, expected):
    write_table("t [s]")
    assert re.match(expected, refused(content))


def kinds(study):
    return [warning.kind for warning in study.warnings]


def test_a_rate_beside_a_table_is_warned_of_where_it_changes_the_numbers(read):
    write_table("t [s]")
    card = SOLVENT + TABLE + "shear_rate: 7 1/s"
    assert not kinds(read(card))
    assert kinds(read(card, "initial=steady")) == ["start from the card's flow"]
    assert not kinds(read(card, "initial=steady", "flow=shear"))
    assert not kinds(read(card, "initial=steady", "shear_rate=50 1/s"))  # that of the first row
    write_table("t [-]")
    assert not kinds(read(card))
    assert kinds(read(SOLVENT + TABLE)) == ["dimensionless table"]
    assert kinds(read(PLAIN + TABLE, "initial=steady")) == ["start from the card's flow"]


def test_a_steady_start_from_a_row_with_a_large_trace_is_warned_of(read):
    rows = "".join(f"{time}e-3,{40 * (time == 0)},400,0,0\n" for time in range(50))
    Path("flow.csv").write_text("t,dudx,dudy,dvdx,dvdy\n" + rows)
    assert not kinds(read(SOLVENT + TABLE))
    assert kinds(read(SOLVENT + TABLE, "initial=steady")) == ["trace at the start"]
