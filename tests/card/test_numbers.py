"""Units, and the numbers of a card as a fit reads and replaces them."""

import copy

import pytest

from hpcsim.card import Document, as_text, number_at, replaced
from hpcsim.card.tree import Mistake
from hpcsim.model import units

CARD = {
    "mixture": [
        {"length": {"schulz": {"mean": "0.4 um", "std": "35%"}}, "diameter": "8 nm", "share": 1}
    ],
    "viscosity": "2 cP",
    "temperature": "20 C",
    "shear_rate": "60 1/min",
    "concentration": "2 mg/mL",
    "particle_density": "1.6 g/mL",
}


@pytest.mark.parametrize(("powers", "sizes"), units._COMMON_BY_POWERS.items())
def test_the_common_units_are_those_of_pint(powers, sizes):
    base = "m^{} * kg^{} * s^{} * K^{}".format(*powers)
    for name, size in sizes.items():
        assert units._registry().Quantity(1, name).m_as(base) == pytest.approx(
            size, rel=1e-14, abs=0
        )


@pytest.mark.parametrize(
    ("key", "value", "unit", "doubled"),
    [
        ("mixture.0.length.schulz.mean", 4e-7, "m", "0.8 um"),
        ("mixture[0].length.schulz.std", 0.35, "", "70 %"),
        ("viscosity", 2e-3, "Pa s", "4 cP"),
        ("Temperature", 293.15, "K", "313.15 C"),
        ("shear_rate", 1, "1/s", "120 1/min"),
        ("concentration", 2, "kg/m^3", "4 mg/mL"),
    ],
)
def test_a_number_is_read_in_si_and_written_as_typed(read, key, value, unit, doubled):
    card = Document.from_mapping(CARD)
    original = copy.deepcopy(card.tree)
    number = number_at(card.tree, key)
    assert (number.value, number.unit) == (pytest.approx(value, rel=1e-12, abs=0), unit)
    assert number.low < value < number.high and number.typed(2 * value, 12) == doubled
    changed = replaced(card.tree, {number.path: doubled})
    assert card.tree == original
    assert read(as_text(changed)) == card.study(changed) != card.study()


@pytest.mark.parametrize(
    ("key", "said"),
    [
        ("viscosty", "Did you mean 'viscosity'"),
        ("mixture.0.length", "length.schulz"),
        ("mixture.1", "has no"),
        ("optics", "Name a key with one number"),
    ],
)
def test_a_key_without_a_number_is_refused(key, said):
    with pytest.raises(Mistake, match=said):
        number_at(Document.from_mapping(CARD).tree | {"optics": {}}, key)
