import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hpcsim import InputError
from hpcsim.card import read_card, study_from_mapping
from hpcsim.card.section import sections
from hpcsim.model.flow import SHEAR, Flow
from hpcsim.model.study import Bins, Case, SolverLimits, Study, Times
from hpcsim.model.units import _registry
from tools.reference import generated

BASE = "particle:\n  lambda: 10\npeclet: 3000\n"
MINIMAL = Study((Case(10, 1, 3000),))
LAB = """particle:
  semi_axes: [0.1 um, 10 nm, 20 nm]
viscosity: 1.5 mPa s
temperature: 25 degC
shear_rate: 1e4 1/s
"""
ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs/reference/card.md").read_text(encoding="utf-8")
MANUAL_CARDS = re.findall(r"```yaml\n(.*?)```", MANUAL, re.DOTALL)
KEYS = sorted(
    {key for section in sections() if ".card." in section.__module__ for key in section.key_names()}
)


def study_of(cases=MINIMAL.cases, flow=SHEAR, **fields):
    """A study whose cases share their flow and times."""
    times = Times(**{name: fields.pop(name) for name in vars(Times()) if name in fields})
    return Study(tuple(replace(case, flow=flow, times=times) for case in cases), flow, **fields)


def refusal(call, *arguments):
    with pytest.raises(InputError) as caught:
        call(*arguments)
    message = str(caught.value)
    assert message.isprintable()
    return message


def test_every_key_reaches_the_study(read):
    text = """
particle: {lambda: [5, 2], kappa: [lambda, 1]}
peclet: 7
flow: planar
method: auto
realizations: 16
duration: 100
burn_in: 0
dt: 0.5
scheme: euler-maruyama
precision: single
seed: 18446744073709551615
target_error: 0.7%
initial: {phi: 90 deg, theta: 1, psi: -0.5}
trajectories: {count: 3, until: 10, every: 2}
distribution: {phi: 8, cos_theta: 5, psi: 3}
solver: {tolerance: 1e-3, max_time: 1min, max_memory: 4GiB}
output: my results/a.h5
checkpoint: {every: 30s, stop_after: 2h}
"""
    study = read(text)
    assert study.card_text == text
    assert study == study_of(
        cases=(Case(2, 1, 7), Case(2, 2, 7), Case(5, 1, 7), Case(5, 5, 7)),
        flow=Flow.named("planar-extension"),
        method="auto",
        realizations=16,
        duration=100,
        burn_in=0,
        dt=0.5,
        scheme="euler-maruyama",
        precision="single",
        seed=2**64 - 1,
        target_error=0.007,
        initial=(math.pi / 2, 1, -0.5),
        trajectories=3,
        until=10,
        every=2,
        distribution=Bins(8, 5, 3),
        solver=SolverLimits(1e-3, 60, 2**32),
        output="my results/a.h5",
        checkpoint_every=30,
        stop_after=7200,
    )
    assert study.typed_order == (3, 2, 1, 0)


SPELLINGS = [
    *(
        (f"duration: {typed}", {"duration": 5e5})
        for typed in ("5e5", "5.0E+05", "500_000", "'5e5'", "+500000.", "5d5", "\t5e5\t# long")
    ),
    *(
        (f"checkpoint: {{Stop-After: {typed}}}", {"stop_after": seconds})
        for typed, seconds in {
            "90": 90,
            "1e-1": 0.1,
            "10 MIN": 600,
            "1.5h": 5400,
            "1h30min": 5400,
            "1d12h": 129600,
            "30:00": 1800,
            "1:30:00": 5400,
            "2-12": 216000,
            "2-12:30": 217800,
            "2-00:00:00": 172800,
            "never": None,
        }.items()
    ),
    ("dt:\u00a01e\u22124", {"dt": 1e-4}),
    ("DT: Auto\nprecision: ａｕｔｏ\nstartup: no\ntrajectories: 0\ninitial: Isotropic", {}),
    ("realizations: 2e1", {"realizations": 20}),
    ("seed: 010", {"seed": 10}),
    ("seed: 9007199254740993", {"seed": 2**53 + 1}),
    ("Scheme: Euler_Maruyama", {"scheme": "euler-maruyama"}),
    ("flow: None", {"flow": Flow.named("none")}),
    ("flow: uniaxial extension", {"flow": Flow.named("uniaxial-extension")}),
    ("flow: {gradient: [[0,1,0],[0,0,0],[0,0,0]]}", {}),
    ("target_error: 0.001", {"target_error": 0.001}),
    ("initial: [0, 180°, 1 rad]", {"initial": (0, math.pi, 1)}),
    ("startup: true", {"startup": True}),
    ("trajectories: 4", {"trajectories": 4}),
    (
        "startup: {until: 9}\ntrajectories: {count: 2, every: 3}",
        {"startup": True, "trajectories": 2, "until": 9, "every": 3},
    ),
    ("distribution: yes", {"distribution": Bins()}),
    ("solver: {max_memory: 500 MB}", {"solver": SolverLimits(max_memory=5e8)}),
    ("duration: &t 50\nstartup: {until: *t}", {"duration": 50, "startup": True, "until": 50}),
    ("output: ~/a b.h5", {"output": str(Path.home() / "a b.h5")}),
    ("output: a\u00a0é.h5", {"output": "a\u00a0é.h5"}),
    ("---", {}),
    ("fit: {vary: [peclet]}", {}),
    ("initial: Steady", {"initial": "steady"}),
    ("realizations: 1e10", {"realizations": 10**10}),
]


@pytest.mark.parametrize(("lines", "fields"), SPELLINGS)
def test_spellings(read, lines, fields):
    assert read(BASE + lines) == study_of(**fields)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_encodings(read, encoding, ending):
    text = "# Pe ≈ 3000\nParticle:\n\u00a0\u00a0λ: 10\n  κ: 1\nPe: 3000\n".replace("\n", ending)
    study = read(text.encode(encoding))
    assert (study, study.card_text) == (MINIMAL, text)
    assert refusal(read, f"{text}sede: 1".encode(encoding)).startswith("card.yaml:6: sede:")


def test_a_code_page_is_harmless_in_a_comment_and_refused_in_a_value(read):
    assert read(f"# Göteborg … seed: 2\n{BASE}".encode("cp1252")) == MINIMAL
    message = refusal(read, f"{BASE}output: Göteborg.h5".encode("cp1252"))
    assert re.match("card.yaml:4: output: .*UTF-8", message)


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        ("[1,2,5,10]", [1, 2, 5, 10]),
        ("[2000,3000]", [2000, 3000]),
        ("[5,10]", [5, 10]),
        ("[0.5,1.5, 2]", [0.5, 1.5, 2]),
        ("[.inf, 5, 1]", [1, 5, math.inf]),
        ("∞", [math.inf]),
        ("{from: 0.1, to: 0.7, step: 0.1}", [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]),
        ("{from: 10, to: 1, points: 4}", [1, 4, 7, 10]),
        ("{from: 0.001, to: 1e3, points: 7, spacing: log}", [1e-3, 0.01, 0.1, 1, 10, 100, 1e3]),
        ("{from: 1, to: 3.141592653589793, points: 2}", [1, math.pi]),
    ],
)
def test_sweeps(read, typed, expected):
    assert [case.peclet for case in read(BASE.replace("3000", typed)).cases] == expected


def test_a_rectangular_sweep_skips_kappa_above_lambda():
    study = study_from_mapping({"particle": {"lambda": [2, 5], "kappa": [1, 5, 9]}, "peclet": 1})
    assert [(case.lam, case.kappa) for case in study.cases] == [(2, 1), (5, 1), (5, 5)]
    assert "skips 3 of its 6 shapes" in study.notes[0]


def test_kappa_follows_lambda(read):
    study = read(BASE, "particle={lambda: [1, 2.5], kappa: {from: 1, to: λ, step: 1}}")
    assert [(c.lam, c.kappa) for c in study.cases] == [(1, 1), (2.5, 1), (2.5, 2), (2.5, 2.5)]


def test_a_rounding_trace_is_removed_and_the_flow_stays_planar(read):
    flow = read(BASE + "flow: [[0.333333, 1, 0], [0, -0.3333333, 0], [0, 0, 0]]").flow
    assert abs(np.trace(flow.gradient)) < 1e-16
    assert (flow.rows[0][1], flow.rows[2][2]) == (1, 0)


ALIAS_BOMB = "a0: &a0 [1, 1]\n" + "".join(
    f"a{i + 1}: &a{i + 1} [{', '.join([f'*a{i}'] * 9)}]\n" for i in range(9)
)
# A card, and the message from its line number on.
REFUSALS = [
    *(
        (BASE + lines, expected)
        for lines, expected in {
            "realisatons: 5": "4: realisatons: unknown key. Did you mean 'realizations'",
            "kappa: 2": "4: kappa: .*under 'particle'",
            "checkpoint:\n  seed: 2": "5: checkpoint.seed: .*top level",
            "checkpoint: 10min": "4: checkpoint: .*every, stop_after",
            "Pe: 5": "4: peclet: .*twice, first at card.yaml:3",
            "checkpoint:\n\tevery: 5": "5: every: .*tab",
            "seed:": "4: seed: no value",
            "output: null": "4: output: no value",
            "seed:3\ndt: 1": "4: seed: .*no space",
            "seed = 3": "4: seed: '='",
            "duration: 5\n  000": "4: duration: .*next line",
            "duration: [1\nseed: 2": "4: duration: not valid YAML",
            "---\nseed: 2": "4: a second YAML document",
            "seed: !!int 3": "4: seed: YAML tags",
            "seed: \x1b3": "4: seed: .*control character",
            'seed: "\\UFFFFFFFF"': "4: seed: .*escape",
            "dt: 0,5": "4: dt: .*decimal point",
            "dt: .nan": "4: dt: cannot read",
            "dt: 10⁵": "4: dt: cannot read",
            "dt: -1": "4: dt: .*negative",
            "dt: 1e-999": "4: dt: .*too small",
            "dt: 5 ms": "4: dt: .*has a unit",
            "duration: 500 000": "4: duration: cannot read",
            "duration: 10\nburn_in: 10": "5: burn_in: .*leaves nothing",
            "duration: 10\ndt: 11": "5: dt: .*exceeds duration",
            "realizations: true": "4: realizations: cannot read",
            "realizations: 2.5": "4: realizations: .*whole",
            "realizations: 2.000": "4: realizations: .*thousands",
            "realizations: 1e9999": "4: realizations: .*too large",
            "seed: 18446744073709551616": "4: seed: .*too large",
            "seed: 0x10": "4: seed: cannot read",
            "scheme: rk4split": "4: scheme: .*Did you mean 'rk4-split'",
            "target_error: 0.1": "4: target_error: .*percentage",
            "target_error: 1%\nrealizations: 7": "4: target_error: .*at least 8",
            "target_error: 1%\nflow: [[0, 1, 0], [-1, 0, 0], [0, 0, 0]]": "4: .*without strain",
            "flow: [[1, 0, 0], [0, -0.99, 0], [0, 0, 0]]": "4: flow: the trace is 0.01",
            "flow: [[0, 1e7, 0], [0, 0, 0], [0, 0, 0]]": "4: flow: the largest",
            "flow:\n- [0, 1, 0]\n- [0, 0]\n- [0, 0, 0]": "6: flow: .*three",
            "initial: [90, 0, 0]": "4: initial: .*'deg'",
            "initial: {phi: 1}": "4: initial.theta: .*missing",
            "trajectories: 201": "4: trajectories: .*200 realizations",
            "startup: {until: 1}\ntrajectories: {count: 1, until: 2}": "5: .*one grid",
            "startup: {until: 1, every: 2}": "4: startup.every: .*exceeds until",
            "startup: {until: 9}\nduration: 8": "4: startup.until: .*exceeds duration",
            "startup: {until: 1e6, every: 1}": "4: startup.every: .*100,000",
            "distribution: {phi: 10}": "4: distribution.phi: .*multiple of 4",
            "distribution: {phi: 512, cos_theta: 512, psi: 512}": "4: distribution: .*fewer",
            "checkpoint: {every: 1h30}": "4: checkpoint.every: cannot read",
            "checkpoint: {every: 1:75:00}": "4: checkpoint.every: cannot read",
            "checkpoint: {every: -1:00}": "4: checkpoint.every: .*negative",
            "solver: {max_memory: 2000}": "4: solver.max_memory: .*2GB",
            "output: $SCRATCH/a.h5": "4: output: variables",
            'output: "runs\\new.h5"': "4: output: .*control character",
            "output: a\u2028b.h5": "4: output: .*control character",
            "output: results/": "4: output: .*directory",
            "viscosity: 1 cP": "4: viscosity: .*cannot be mixed",
            "flow: &loop [*loop]": "4: flow: .*contains itself",
            "flow: " + "[" * 5000: "4: flow: nested",
            ALIAS_BOMB: r"\d+: a\d: .*30,000 values",
        }.items()
    ),
    *(
        (BASE.replace("3000", typed), f"3: peclet: .*{expected}")
        for typed, expected in {
            "[1,5, 2,5]": "one number or two",
            "[2,000, 3,000]": "one number or two",
            "[1,000,000]": "one number or two",
            "2000, 3000": "several values",
            "[1, 1.0]": "repeats",
            "[]": "empty",
            "-1": "negative",
            "{from: 0, to: 1, points: 3, spacing: log}": "cannot reach or cross 0",
            "-inf": "cannot read",
            "1e999": "too large",
            "inf\nflow: none": "nothing moves",
            "{from: 1, to: 10, step: 2}": "miss 10",
            "{from: 1, to: 10}": "either",
            "{from: 1, to: inf, points: 3}": "cannot reach",
            "{from: 1, to: 1e12, step: 1e-9}": "10,000 cases",
            "{from: 1, to: 1.00000000001, points: 9}": "12 digits",
        }.items()
    ),
    *(
        (f"peclet: 1\nparticle: {{{typed}}}", f"2: particle{expected}")
        for typed, expected in {
            "lambda: 2,5": ".lambda: .*decimal point",
            "lambda: 0.1": ".lambda: .*disk.*lambda: 10 and kappa: lambda",
            "lambda: 100001": ".lambda: .*too large",
            "lambda: inf": ".lambda: .*up to 100,000.*shear_over_diffusion",
            "lambda: 2, kappa: [1, 5]": ".kappa: .*lambda: 5 and kappa: 2.*to: lambda",
            "lambda: [2, 3], kappa: 5": ".kappa: 5 exceeds lambda",
            "kappa: 1": ".lambda: .*missing",
            "lambda: {from: 2, to: 9, points: 1e4}, "
            "kappa: {from: 1, to: λ, points: 1e4}": ": .*10,000 cases",
        }.items()
    ),
    *(
        (LAB.replace(old, new), expected)
        for old, new, expected in [
            ("10 nm", "10", "2: particle.semi_axes: .*no unit"),
            ("10 nm", "1,5 nm", "2: particle.semi_axes: .*one number or two"),
            ("0.1 um", "2 mm", "2: particle.semi_axes: .*aspect ratio"),
            ("10 nm", "10 nm**9**9**9", "2: particle.semi_axes: .*not a unit of length"),
            ("10 nm", "10 pi nm", "2: particle.semi_axes: .*not a unit of length"),
            ("mPa s", "cSt", "3: viscosity: .*not a unit of viscosity"),
            ("mPa s", "MPa s", "3: viscosity: .*too large"),
            ("degC", "deg", "4: temperature: .*not a unit"),
            ("degC", "K", "4: temperature: .*too small"),
            ("25 degC", "300 delta_degC", "4: temperature: .*not a unit"),
            ("temperature: 25 degC", "", "1: temperature: .*missing"),
            ("1/s", "rpm", "5: shear_rate: .*turns"),
            ("1/s", "Hz", "5: shear_rate: .*turns"),
            ("1/s", "deg/s", "5: shear_rate: .*not a unit"),
            ("1e4 1/s", "10¹/s", "5: shear_rate: .*not a unit"),
            ("[0.1 um, 10 nm, 20 nm]", "[1 m, 1 m, 1 m]", "5: shear_rate: .*gives Pe"),
            ("1e4 1/s", "[1, 2] 1/s", "5: shear_rate: a unit is out of place"),
            ("1/s", "1/s\npeclet: 3", "6: peclet: .*cannot be mixed"),
            ("1/s", "1/s\nvolume_fraction: 5", "6: volume_fraction: .*percentage"),
        ]
    ),
    ("", "1: the card is empty"),
    ("# nothing\n---\n", "1: the card is empty"),
    (f"```yaml\n{BASE}```", "1: this is a Markdown fence"),
    ("- 1", "1: this is not a card"),
    ("peclet: 1", "1: particle: .*missing"),
    (b"\x89HDF\r\n\x1a\n\0\0", " this is an HDF5 file"),
    (bytes(range(256)), " this is a binary file"),
    ("#" * 1_000_001, " a card may be at most 1 MB"),
]


@pytest.mark.parametrize(("content", "expected"), REFUSALS, ids=[row[1] for row in REFUSALS])
def test_refusals(read, content, expected):
    assert re.match(f"card.yaml:{expected}", refusal(read, content))


def test_a_path_that_is_no_file(tmp_path):
    assert "cannot read the card" in refusal(read_card, tmp_path / "absent.yaml")
    assert "is a directory" in refusal(read_card, tmp_path)


def test_overrides(read):
    overrides = ("Pe=[1, 2]", "particle.λ=4", "startup.until=5", "checkpoint.every=1:00")
    study = read(BASE + "startup: true", *overrides)
    cases = (Case(4, 1, 1), Case(4, 1, 2))
    assert study == study_of(cases, startup=True, until=5, checkpoint_every=60)
    assert study.overrides == overrides


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ("seed", "this does not set a key"),
        ("seed=", "seed: no value"),
        ("peclet=[1, -2]", "peclet: .*negative"),
        ("peclet=[1", "peclet: not valid YAML"),
        ("particle.lamda=2", "particle.lamda: .*'lambda'"),
        ("solvr.tolerance=1e-3", "solvr: .*'solver'"),
        ("peclet.to=5", "peclet: .*as a whole"),
        ("output=run #2.h5", "output: '#'"),
    ],
)
def test_a_bad_override_is_named(read, override, expected):
    assert re.match(f"--set {re.escape(override)}: {expected}", refusal(read, BASE, override))


def test_a_lab_card_has_the_cases_of_its_dimensionless_twin(read):
    peclet = 1.5e-3 * (4 / 3 * math.pi * 2e-23) * 1e4 / (1.380649e-23 * 298.15)
    twin = read(f"particle: {{lambda: 10, kappa: 2}}\npeclet: {peclet:.12g}")
    assert read(LAB).cases == (replace(twin.cases[0], rate=1e4),)


@pytest.mark.parametrize(
    ("key", "spellings"),
    [
        ("particle.semi_axes", ["[100nm, 0.02 µm, 100 Å]", "[1e-8 m, 0.02 μm, 0.1 microns]"]),
        (
            "viscosity",
            [
                "1.5 cP",
                "1.5mPa·s",
                "1.5 mPas",
                "1.5 cps",
                "1.5 [mPa.s]",
                "1.5e-3 N s/m²",
                "1.5e-3 kg/(m s)",
            ],
        ),
        ("temperature", ["25 °C", "25℃", "25 deg C", "25 C", "298.15 K", "77 degF"]),
        (
            "shear_rate",
            ["1e4/s", "10000 s⁻¹", "1e4 s^-1", "1e4 s-1", "[10 1/ms]", "6e5 /min", "1e4 [1/s]"],
        ),
    ],
)
def test_unit_spellings(read, key, spellings):
    for typed in spellings:
        assert read(LAB, f"{key}={typed}") == read(LAB), typed


def test_a_mapping_of_python_values(read):
    study = study_from_mapping(
        {
            "particle": {"lambda": range(2, 4), "kappa": None},
            "Pe": np.array([0.1 + 0.2, np.inf]),
            "flow": np.diag([1, -1, 0]),
            "seed": np.uint64(2**64 - 1),
            "dt": np.array(0.25),
            "duration": None,
            "initial": (0, 1, np.float32(0.5)),
            "startup": True,
            "output": Path("a: b #1.h5"),
        }
    )
    assert study == study_of(
        tuple(Case(lam, 1, peclet) for lam in (2, 3) for peclet in (0.1 + 0.2, math.inf)),
        flow=Flow.named("planar-extension"),
        seed=2**64 - 1,
        dt=0.25,
        initial=(0, 1, 0.5),
        startup=True,
        output="a: b #1.h5",
    )
    assert read(study.card_text) == study


def test_a_mapping_of_pint_quantities(read):
    quantity = _registry().Quantity
    study = study_from_mapping(
        {
            "particle": {"semi_axes": quantity(np.array([10, 20, 100]), "nm")},
            "viscosity": quantity(1.5, "mPa s"),
            "temperature": quantity(25, "degC"),
            "shear_rate": [quantity(1e4, "1/s")],
            "volume_fraction": quantity(0.1, "percent"),
            "initial": [quantity(90, "deg"), quantity(1, ""), 0],
        }
    )
    assert study == read(LAB + "volume_fraction: 0.001\ninitial: [90 deg, 1, 0]")


@pytest.mark.parametrize(
    ("peclet", "expected"),
    [
        (math.nan, "cannot read 'nan'"),
        (True, "cannot read 'true'"),
        (1j, "a complex cannot"),
        ([1, None], "None cannot"),
        (np.ma.array([1, 2], mask=[0, 1]), "a MaskedArray cannot"),
        (range(10**15), "the card has more than"),
        ([10**5000], "the number is too large"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_mapping_names_the_key_alone(peclet, expected):
    card = {"particle": {"lambda": 2}, "peclet": peclet}
    assert refusal(study_from_mapping, card).startswith(f"peclet: {expected}")


def test_the_manual_has_every_key_and_valid_cards(read):
    assert [key for key in KEYS if not re.search(rf"[`.{{ ]{key}[`.:]", MANUAL)] == []
    assert [len(read(card).cases) for card in MANUAL_CARDS] == [3, 450, 1, 1]


def test_the_signatures_and_the_manual_are_those_of_the_keys():
    stale = [path for path, text in generated(ROOT).items() if path.read_text("utf-8") != text]
    assert not stale, "run `python -m tools.reference`"


FUZZ = settings(
    max_examples=150,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
FRAGMENTS = st.sampled_from(
    [*KEYS, *"[]{},:#&*!|>'\"%-?\\\t\n\r\0 ./09e", ": ", "\n  ", "inf", "nan", "1e999", "nm", "°"]
) | st.sampled_from("\x1b\x85\xa0\u2028\ufeff²٣µ😀")
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-1, 20) | st.floats() | FRAGMENTS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS), inner),
    max_leaves=5,
)


def outcome(call, *arguments):
    """The study, if there is one. It is sound, and any refusal is one line."""
    try:
        study = call(*arguments)
    except InputError as error:
        assert str(error).isprintable()
        return None
    assert study.cases and all(1 <= c.kappa <= c.lam <= 1e5 and c.peclet >= 0 for c in study.cases)
    assert set(study.typed_order) == set(range(len(study.cases)))
    return study


@FUZZ
@given(
    text=st.sampled_from(MANUAL_CARDS),
    edits=st.lists(st.tuples(st.integers(0, 200), st.integers(0, 3), FRAGMENTS), max_size=3),
    overrides=st.lists(st.tuples(st.sampled_from(KEYS), FRAGMENTS).map("=".join), max_size=1),
)
def test_a_damaged_card_gives_a_study_or_one_message(read, text, edits, overrides):
    for position, length, fragment in edits:
        text = text[:position] + fragment + text[position + length :]
    outcome(read, text, *overrides)


@FUZZ
@given(extra=st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=2))
def test_a_mapping_is_refused_or_reads_back_from_its_text(read, extra):
    study = outcome(study_from_mapping, {"particle": {"lambda": 5}, "peclet": 1} | extra)
    assert study is None or read(study.card_text) == study
