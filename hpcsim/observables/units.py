"""The units of fields. Each module that defines a field lists its unit."""

from hpcsim.observables import estimates, setting


def unit_of(name: str) -> str:
    """Of a field, its error or one of its components; empty if it is dimensionless."""
    units = estimates.UNITS | setting.UNITS
    return next((unit for start, unit in units.items() if name.startswith(start)), "")
