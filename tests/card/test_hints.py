"""What is said of an unknown key, for every key in every section."""

import re

import pytest

import hpcsim.fitting.keys  # noqa: F401  (its sections are places too)
from hpcsim.card.section import sections
from hpcsim.card.tree import Mistake

SIZES = "particle: {diameter: 1 nm, length: %s}"
# A card for each place that a hint may name, with %s where the key goes.
PLACES = {
    "at the top level, without indent": ["{%s}"],
    "in an item of 'mixture'": ["mixture: [{%s}]"],
    "in an item of 'protocol.steps'": ["protocol: {steps: [{%s}]}"],
    "under 'protocol.oscillation'": ["protocol: {oscillation: {%s}}"],
    "under 'mesh.points'": ["mesh: {points: {%s}}"],
    "under 'coefficients'": ["particle: {coefficients: {%s}}"],
    "in a range": ["peclet: {%s}"],
    "under a size, such as 'particle.length'": [SIZES % "{%s}"],
    "under 'lognormal'": [SIZES % "{lognormal: {%s}}"],
    "under 'lognormal' or 'schulz'": [SIZES % "{lognormal: {%s}}", SIZES % "{schulz: {%s}}"],
} | {
    f"under '{name}'": [f"{name}: {{%s}}"]
    for name in (
        *("particle", "optics", "flow", "initial", "protocol", "solver"),
        *("startup", "trajectories", "distribution", "checkpoint", "scattering", "mesh"),
    )
}
OF_FITS = ("in an item of 'fit.data'", "in an item of 'files'", "under 'fit'")
SECTIONS = [section for section in sections() if section.home]
KEYS = sorted({key for section in SECTIONS for key in section.key_names()})
PLACE = re.compile("|".join(map(re.escape, sorted([*PLACES, *OF_FITS], key=len, reverse=True))))


def hint(section, key):
    with pytest.raises(Mistake) as caught:
        section.read({key: "1"})
    return str(caught.value)


def test_every_place_is_offered_once_and_takes_the_key(refused):
    offers = set()
    for section in SECTIONS:
        for key in sorted(set(KEYS) - set(section.key_names())):
            if found := re.match(r"unknown key. Put '(\w+)' (.*?)\.( |$)", hint(section, key)):
                places = PLACE.findall(found[2])
                assert found[1] == key and " or ".join(dict.fromkeys(places)) == found[2]
                offers |= {(key, place) for place in places}
    assert {key for key, _ in offers} == set(KEYS)
    for key, place in offers:
        for card in PLACES.get(place, ()):
            message = refused(card % f"{key}: 1 nm")
            assert "unknown key" not in message and "only a log-normal" not in message


@pytest.mark.parametrize(
    ("card", "ending"),
    [
        ("mixture: [{optics: 1}]", "unknown key. Put 'optics' at the top level, without indent."),
        ("gradient: 1", "unknown key. Put 'gradient' under 'flow' or under 'protocol'."),
        ("tolerence: 1", "unknown key. Did you mean 'tolerance'? It belongs under 'solver'."),
        ("solver.tolerance: 1", "Put 'tolerance' under 'solver'."),
    ],
)
def test_a_hint_in_full(refused, card, ending):
    assert refused(card).endswith(ending)


@pytest.mark.parametrize("word", ["gravity", "pressure", "colour", "walls"])
def test_a_word_that_is_no_key_gets_no_place(word):
    for section in SECTIONS:
        assert not PLACE.search(hint(section, word))
