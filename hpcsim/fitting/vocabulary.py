"""What the columns of a measurement are usually called, and which fields they are."""

from hpcsim.observables.names import unit_of
from hpcsim.tables import selection
from hpcsim.tables.conversion import factor
from hpcsim.tables.selection import NoColumnError
from hpcsim.tables.table import Column, Table, TableError, listed

# What a field is measured against, and the unit that the model takes it in.
AXES = {
    "shear_rate": "1/s",
    "angular_frequency": "rad/s",
    "frequency": "rad/s",
    "time": "s",
    "peclet": "",
    "shear_over_diffusion": "",
}
VISCOSITY, SHEAR_STRESS = "suspension_viscosity", "suspension_stress_xy"
_MODULI = ("storage_modulus", "loss_modulus")
_SYNONYMS = {
    "viscosity": VISCOSITY,
    "shear_viscosity": VISCOSITY,
    "extensional_viscosity": "suspension_extensional_viscosity",
    "stress": SHEAR_STRESS,
    "shear_stress": SHEAR_STRESS,
    "g'": "storage_modulus",
    "g''": "loss_modulus",
    "rate": "shear_rate",
    "omega": "angular_frequency",
    "time_seconds": "time",
}
# Headers in their `plain` form. Of several patterns, the first that matches counts.
_HEADERS = {
    "shear_rate": (
        "shearrate|schergeschwindigkeit|scherrate|(?:taux|vitesse|gradient)de(?:cisaillement|vitesse)"
        "|velocidadde(?:cizalla|corte)|剪切速率|せん断速度|γ|gammadot|gdot",
        "(?:strain|extension)?rate",
    ),
    "angular_frequency": ("ang(?:ular)?freq(?:uency)?|kreisfrequenz|pulsation|角频率|omega|ω",),
    "frequency": ("frequency|freq|frequenz|frequence|frecuencia|f",),
    "time": ("timeseconds", "steptime|timeaction|intervaltime|abschnittszeit", "t|time|zeit|temps"),
    "shear_over_diffusion": ("shearoverdiffusion|sd",),
    "peclet": ("peclet|pe",),
    VISCOSITY: (
        "(?:suspension|(?:steady)?shear|apparent)?viscosity|viskositat|viscosite|viscosidad|黏度|粘度",
        "eta|η",
    ),
    SHEAR_STRESS: (
        "shearstress|suspensionstressxy|schubspannung|contrainte(?:decisaillement)?|剪切应力",
        "stress|tau|τ",
    ),
    "storage_modulus": (
        "(?:storage|elastic)modulus(?:g')?|g'|gprime|speichermodul|shearmoduluselasticcomponent",
    ),
    "loss_modulus": (
        "(?:loss|viscous)modulus(?:g'')?|g''|gdoubleprime|verlustmodul|shearmodulusviscouscomponent",
    ),
    "order_parameter": ("(?:nematic|hermans?)?orderparameter(?:s2?)?", "s2?|p2"),
    "anisotropy": ("anisotropy",),
    "alignment_angle": ("(?:alignment|orientation)angle",),
    "birefringence": ("(?:flow)?birefringence|δn|deltan",),
    "extinction_angle": ("extinctionangle",),
}


def canonical(name: str) -> str:
    return _SYNONYMS.get(name, name)


def si_unit(name: str) -> str:
    """The unit in which results give it."""
    return "s" if canonical(name) == "time" else unit_of(canonical(name))


def is_oscillatory(field: str) -> bool:
    return field in _MODULI or "prime" in field


def _usual(table: Table, field: str) -> Column | None:
    for pattern in _HEADERS[field]:
        found = selection.matching(table, pattern)
        if field in (VISCOSITY, SHEAR_STRESS) and pattern != _HEADERS[field][0]:
            found = [column for column in found if column.unit]  # else it may be dimensionless
        if found:
            return selection.only(found, f"columns.{field}")
    return None


def _axis(table: Table, names: tuple[str, ...]) -> tuple[str, Column] | None:
    """Instruments also list the rates and frequencies that a test does not sweep."""
    for name in names:
        column = _usual(table, name)
        if column and (len(table.lines) == 1 or len(set(column.cells) - {None}) > 1):
            return name, column
    return None


def _fields(table: Table, axis: str) -> dict[str, Column]:
    names = [name for name in _HEADERS if name not in AXES]
    names = [name for name in names if is_oscillatory(name) == ("frequency" in axis)]
    found = {name: column for name in names if (column := _usual(table, name))}
    # Viscosity and stress are one measurement, and only the stress is defined at rest.
    if VISCOSITY in found and SHEAR_STRESS in found:
        del found[VISCOSITY if axis == "time" else SHEAR_STRESS]
    if "order_parameter" in found:
        found.pop("anisotropy", None)
    return found


def _in_its_unit(field: str, column: Column) -> str:
    """A stress in Pa is the suspension's, where the field of that name is dimensionless."""
    in_pascals = field.startswith(("n1", "n2", "stress_")) and factor(column.unit or "", "Pa")
    return f"suspension_{field}" if in_pascals else field


def assigned(
    table: Table, headers: dict[str, str], protocol: str | None
) -> tuple[str, Column, dict[str, Column]]:
    """The axis, its column, and the column of each field. `protocol` is "time" or "frequency"."""
    named = {
        canonical(key): selection.named(table, header, f"columns.{key}")
        for key, header in headers.items()
    }
    axes = [(name, column) for name, column in named.items() if name in AXES]
    fields = {_in_its_unit(name, c): c for name, c in named.items() if name not in AXES}
    if len(axes) > 1:
        raise TableError(f"columns: {listed(name for name, _ in axes)} are each an axis. Keep one.")
    kinds = {
        "rate": ("shear_rate", "shear_over_diffusion", "peclet"),
        "frequency": ("angular_frequency", "frequency"),
        "time": ("time",),
    }
    if fields:
        protocol = "frequency" if any(map(is_oscillatory, fields)) else protocol or "rate"
    axes = axes or [
        axis
        for kind in ([protocol] if protocol else ["rate", "frequency"])
        if (axis := _axis(table, kinds[kind]))
    ]
    readings = [(*axis, own) for axis in axes if (own := fields or _fields(table, axis[0]))]
    if len(readings) > 1:
        raise TableError(
            "it has both a flow curve and a frequency sweep. Name the fields to fit with "
            "`columns`, or pick the rows with `where`."
        )
    if not readings:
        against = {"time": "time", "frequency": "frequency"}.get(protocol or "", "shear_rate")
        missing = "nothing to fit" if axes else f"no column for {against}"
        hint = " For a curve in time, give a `protocol`." if _usual_time(table, protocol) else ""
        raise NoColumnError(
            f"found {missing}. Name the headers, as in `columns: {{{against}: …, viscosity: …}}`."
            f"{hint} {selection.choices(table)}"
        )
    return readings[0]


def _usual_time(table: Table, protocol: str | None) -> bool:
    return protocol != "time" and any(selection.matching(table, each) for each in _HEADERS["time"])
