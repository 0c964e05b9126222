"""The `fit` section of a card: which keys to vary, and which data to fit."""

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any

from pydantic import Field

from hpcsim.card import values
from hpcsim.card.scattering import degrees
from hpcsim.card.schema import Card
from hpcsim.card.section import Key, Section, TableKeys, inside, several, under
from hpcsim.card.tree import Mistake, shown
from hpcsim.card.values import choice, count, text, word

_MAX_PARAMETERS = 12
_FREE = ("free", "auto", "fit", "vary", *values.ON)
# The keys of a card that a data set may have for itself.
CONDITIONS = (
    *("protocol", "flow", "initial", "startup", "shear_rate", "peclet", "shear_over_diffusion"),
    *("viscosity", "temperature", "rotational_diffusivity", "interaction_coefficient"),
    *("volume_fraction", "concentration", "particle_density", "solvent_density"),
    *("particle", "mixture", "optics", "scattering", "view", "cell", "mesh", "diffusivity_factor"),
)

Ends = tuple[str | None, str | None]


def _ends(value: Any) -> Ends:
    """Read a pair of bounds, [low, high] or {min: …, max: …}. Each stays as typed, or is None."""
    if isinstance(value, list) and len(value) == 2:
        value = dict(zip(("min", "max"), value, strict=True))
    if not isinstance(value, dict) or set(value) - {"min", "max"}:
        raise Mistake(f"{shown(value)} cannot be used here. Write it like {{min: …, max: …}}.")
    low, high = (under(key, text, value[key]) if key in value else None for key in ("min", "max"))
    return low, high


def _vary(value: Any) -> dict[str, Ends]:
    """Read the keys to vary, and return the bounds of each."""
    found: dict[str, Ends] = {}
    for item in value if isinstance(value, list) else [value]:
        for key, bounds in (item if isinstance(item, dict) else {text(item): {}}).items():
            found[key] = under(key, _ends, bounds)
    if not 0 < len(found) <= _MAX_PARAMETERS:
        raise Mistake(f"name 1 to {_MAX_PARAMETERS} keys of the card, as in [particle.length].")
    return found


def _by_field(read: Callable[[Any], Any], has_default: bool = False) -> Callable[[Any], dict]:
    """Make a reader of {field: value}, which applies `read` to each value.

    With `has_default`, a value that names no field serves them all, and is kept under None.
    """

    def entries(value: Any) -> dict:
        if isinstance(value, dict):
            return {key: under(key, read, item) for key, item in value.items()}
        if not has_default:
            raise Mistake(f"{shown(value)} cannot be used here. Write it like {{shear_rate: …}}.")
        return {None: read(value)}

    return entries


def _error_terms(value: Any) -> tuple[str, ...]:
    items = value if isinstance(value, list) else [value]
    return several(text, "a number, a percentage or a column")(items)


def _scale(value: Any) -> float | None:
    """Read a scale, which is None if it is free."""
    if word(value) in _FREE:
        return None
    if not (scale := values.real(value, "a number, or the word free")):
        raise Mistake("a scale of 0 leaves no model. Give another number, or the word free.")
    return scale


def _offset(value: Any) -> str | None:
    """Read an offset, which stays as typed, or is None if it is free."""
    if word(value) in _FREE:
        return None
    values.number_and_unit(value, "an amount such as 0.01 or '1 deg', or the word free")
    return text(value)


def _power(value: Any) -> float:
    power = values.real(value, "a number, such as 2")
    values.within(power, 0.1, 10, value)
    return power


def _mask(value: Any) -> tuple[str | dict[str, Ends], ...]:
    """Read what is masked in a pattern: headers of columns, and regions by their ranges."""

    def one(item: Any) -> str | dict[str, Ends]:
        if not isinstance(item, dict):
            return text(item)
        if not item or set(item) - {"q", "qx", "qy", "azimuth"}:
            raise Mistake("give a region as ranges of q, qx, qy or azimuth: {qy: {max: …}}.")
        return {key: under(key, _ends, ends) for key, ends in item.items()}

    return several(one, "a column or a region")(value if isinstance(value, list) else [value])


def _is_on(value: Any) -> bool:
    return choice((*values.ON, *values.OFF))(value) in values.ON


_loss = choice(("squares", "robust"), {"least-squares": "squares", "linear": "squares"})
_shift = replace(values.seconds, low=-values.seconds.high)
_displacement = replace(values.length, low=-1e3, high=1e3, examples="'-250 um' or '1.5 mm'")


class FileKeys(Section):
    """The keys of one of the files that make up a data set of patterns."""

    home = "in an item of 'files'"
    file: Annotated[str, Key(values.file_path, "The pattern's file, relative to the card")]
    shear_rate: Annotated[
        float, Key(values.rate, "The rate at which it was measured, as `100 1/s`")
    ]


class DataKeys(TableKeys):
    """The keys of one data set: its file, its columns and errors, and its calibration."""

    home = "in an item of 'fit.data'"
    table: Annotated[str | None, Key(values.file_path, "The data file, relative to the card")] = (
        Field(None, alias="file")
    )
    files: Annotated[
        Any,
        Key(
            several(FileKeys.read, "items like {file: slow.csv, shear_rate: 20 1/s}"),
            "In place of `file`: patterns at several rates, which share the other keys and so "
            "one `scale` and one `offset`",
            keys=FileKeys,
        ),
    ] = None
    name: Annotated[
        str | None, Key(text, "What the report and the figure call it", default="the file's")
    ] = None
    columns: Annotated[
        Any,
        Key(
            _by_field(text),
            "The header of the axis and of each field: `{shear_rate: Rate, anisotropy: LD}`",
            default="detected",
        ),
    ] = None
    units: Annotated[
        Any,
        Key(
            _by_field(text),
            "The unit of a column that has none, as `{viscosity: mPa s}`, or a factor, as "
            "`{birefringence: 1e-6}`",
            default="the file's",
        ),
    ] = None
    error: Annotated[
        Any,
        Key(
            _by_field(_error_terms, has_default=True),
            "The standard error: a number in the column's unit, an amount, a percentage or a "
            "header. A list adds in quadrature, and `{field: …}` gives each field its own",
            default="from the scatter",
        ),
    ] = None
    range: Annotated[
        Any,
        Key(_ends, "`min` and `max` of the rate, frequency, time, position or q, as in the file"),
    ] = None
    scale: Annotated[
        float | None,
        Key(_scale, "A number, or `free`. The data are scale × field^power + offset"),
    ] = 1.0
    power: Annotated[
        float,
        Key(_power, "The power of the field that was recorded. Angles have no power and no scale"),
    ] = 1.0
    offset: Annotated[
        Any,
        Key(
            _by_field(_offset, has_default=True),
            "A baseline or an angle's zero: a number in the column's unit, an amount, or `free`. "
            "`{field: …}` gives each field its own",
            default="0",
        ),
    ] = None
    loss: Annotated[
        str, Key(_loss, "`squares`, or `robust` to find outlying rows and leave them out")
    ] = "squares"
    time_shift: Annotated[
        float, Key(_shift, "Added to the file's times, to put them on the protocol's clock")
    ] = 0.0
    position_shift: Annotated[
        float,
        Key(_displacement, "Added to the file's positions, to give them the flow's origin"),
    ] = 0.0
    mask: Annotated[
        Any,
        Key(
            _mask,
            "The pixels of a pattern to leave out: a column that is 0 for the good ones, or a "
            "region such as `{azimuth: [80, 100], q: {max: 0.1 1/nm}}`, or a list of those",
        ),
    ] = None
    azimuth_zero: Annotated[
        float,
        Key(degrees, "The azimuth in a pattern's file at which the model's is 0, in degrees"),
    ] = 0.0

    @classmethod
    def _suggestion(cls, key: str) -> str:
        if key in Card.key_names():
            return "All data sets share it, so put it at the top level."
        return f"{super()._suggestion(key)} A data set may also have its own conditions."


def _data_set(value: Any) -> DataKeys:
    """Read an item of `fit.data`. Its own conditions are read later, as part of a card."""
    if isinstance(value, dict):
        value = {key: item for key, item in value.items() if key not in CONDITIONS}
    keys = DataKeys.read(value)
    if keys.table is not None and keys.files:
        raise Mistake("this cannot be mixed with file. Remove one of them.", "files")
    if keys.table is None and not keys.files:
        with inside("file"):
            raise Mistake("the key is missing. Name the file that has the data.")
    return keys


class FitKeys(Section):
    """The keys directly under `fit`."""

    home = "under 'fit'"
    vary: Annotated[
        Any,
        Key(
            _vary,
            f"Up to {_MAX_PARAMETERS} keys, such as `particle.length` or `mixture.0.share`. Each "
            "is sought within a factor of 100 of its start, or as `{key: {min: …, max: …}}` says",
        ),
    ]
    data: Annotated[
        Any,
        Key(
            several(_data_set, "items like {file: sweep.csv}"),
            "The data sets. Each may also have its own "
            f"{', '.join(f'`{key}`' for key in CONDITIONS)}; `none` removes the card's",
            keys=DataKeys,
        ),
    ]
    starts: Annotated[
        int | None,
        Key(
            count(1, 1000),
            "How many starting points the search tries",
            default="the number of varied keys + 2, or 2 for patterns",
        ),
    ] = None
    sensitivity: Annotated[
        bool,
        Key(
            _is_on,
            "Whether to fit again with a free offset, and with the other family of "
            "size distributions",
        ),
    ] = True


def with_data_listed(section: Any) -> Any:
    """Return the `fit` section with its `data` as a list of mappings.

    A user may type one item in place of the list, and the name of a file in place of an item.
    """
    if not isinstance(section, dict) or "data" not in section:
        return section
    items = section["data"] if isinstance(section["data"], list) else [section["data"]]
    return section | {"data": [_with_file(item) for item in items]}


def _with_file(item: Any) -> Any:
    """Return an item of `fit.data` with its source under the key `file`.

    Elsewhere on a card, and for arrays, that key is `table`.
    """
    if isinstance(item, dict) and "file" not in item:
        return {"file" if key == "table" else key: value for key, value in item.items()}
    return {"file": item} if isinstance(item, str) else item
