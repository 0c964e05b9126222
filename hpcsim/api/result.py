"""Results as users see them, whichever method made them."""

import itertools
import math
import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, overload

import numpy as np

from hpcsim.errors import InputError
from hpcsim.model import Array
from hpcsim.observables.case_result import CaseResult
from hpcsim.observables.fields import for_export, unit_of
from hpcsim.observables.results import ResultData
from hpcsim.output import export, provenance, report

# The lines of a user's program that were told of the sorted order. A fit would be told each step.
_told_of_order: set[tuple[str, int]] = set()


@dataclass(frozen=True, eq=False, repr=False)
class Result(ResultData):
    """The cases of a run, sorted by lambda, then kappa, then the rate.

    `len(result)` counts the cases and a loop goes through them. `result[0]` is a `CaseResult`,
    `result[2:5]` a `Result`, and `result["eta_total"]` is `result.array("eta_total")`.

    Attributes:
        method: "walkers", "solver" or "auto". Each case says which of the two made it.
        complete: False if the run was stopped early.
        flow: The name of the flow, or "custom".
        gradient: Its ∂u_i/∂r_j, in units of the rate.
        viscosity_definition: What `eta_total` and `eta` measure in this flow.
        cases: A `CaseResult` for each case.
    """

    _told_of_order: bool = field(default=False, init=False)

    @classmethod
    def _of(cls, data: ResultData) -> "Result":
        return cls(*(getattr(data, each.name) for each in fields(ResultData)))

    @overload
    def __getitem__(self, key: int) -> CaseResult: ...
    @overload
    def __getitem__(self, key: slice) -> "Result": ...
    @overload
    def __getitem__(self, key: str) -> Array: ...
    def __getitem__(self, key: int | slice | str) -> Any:
        if isinstance(key, str):
            self._mind_the_order()
            return self.array(key, "sorted")
        return self._subset(range(len(self))[key]) if isinstance(key, slice) else self.cases[key]

    def __repr__(self) -> str:
        return report.summary(self)

    def _repr_html_(self) -> str:
        return report.html_table(self)

    @property
    def provenance(self) -> dict[str, Any]:
        """Where the result came from, as a dict. Whatever an older file lacks is None.

        It has the `card` as text, the `overrides` of `--set`, the `method` and the `seed`. The
        `version` of hpcsim, its `commit` and the `date` are those of the last job that worked on
        the run. `jobs` has them for each different set-up, with the libraries and the CPU types.
        """
        return provenance.provenance(self)

    @property
    def _typed_order(self) -> Sequence[int]:
        return self._study.typed_order if self._study else ()

    def _mind_the_order(self) -> None:
        """Warn, once, that an array is not in the order in which its values were given."""
        if self._told_of_order or list(self._typed_order) in ([], list(range(len(self)))):
            return
        object.__setattr__(self, "_told_of_order", True)
        caller = sys._getframe(2)
        if (line := (caller.f_code.co_filename, caller.f_lineno)) not in _told_of_order:
            _told_of_order.add(line)
            warnings.warn(
                "The cases are sorted and without repeats, so this array is not in the order "
                "given. Use array(name, order='given') for that, or order='sorted' to keep this.",
                stacklevel=3,
            )

    def array(self, name: str, order: Literal["sorted", "given"] | None = None) -> Array:
        """One field of every case, with the cases along the first axis.

        Args:
            name: A field, such as "eta_total" or "stress", or a component, such as "stress_xy".
            order: "sorted" as in `cases`, or "given": as the values were typed, repeats included.
                The default is sorted, with one warning if that is not how they were typed.

        Raises:
            KeyError: No case has the field. The message suggests the right name.
        """
        if order not in (None, "sorted", "given"):
            raise InputError(f"order must be 'sorted' or 'given', not {order!r}.")
        cases = self.as_given().cases if order == "given" else self.cases
        values = [case.value(name, math.nan) for case in cases]
        if cases and all(case.value(name, None) is None and name not in case for case in cases):
            cases[0].value(name)
        if order is None:
            self._mind_the_order()
        if any(isinstance(value, str | list) for value in values):
            return np.fromiter(values, dtype=object)
        return np.array(values, dtype=float)

    def as_given(self) -> "Result":
        """The same cases in the order in which their values were typed, repeats included."""
        return self._subset(self._typed_order or range(len(self)))

    def select(self, **wanted: Any) -> "Result":
        """The cases whose fields have the given values, in the order of those values.

        Args:
            **wanted: A value or a list of values for each field, in the result's units, as in
                `select(lam=10, peclet=[100, 1])`. `lam` stands for `lambda`.

        Raises:
            InputError: No case has one of the values, or one of their combinations.
        """
        wanted = {"lambda" if name == "lam" else name: value for name, value in wanted.items()}
        columns = {name: self.array(name, "sorted") for name in wanted}
        choices = [
            list(value) if np.iterable(value) and not isinstance(value, str) else [value]
            for value in wanted.values()
        ]
        indices: list[int] = []
        for values in itertools.product(*choices):
            matches = np.full(len(self), True)
            for (name, column), value in zip(columns.items(), values, strict=True):
                matches &= _equal(name, column, value)
            if not matches.any():
                asked = ", ".join(f"{n} = {v}" for n, v in zip(wanted, values, strict=True))
                raise InputError(f"no case has {asked} at once.")
            indices += np.flatnonzero(matches).tolist()
        return self._subset(indices)

    def table(self) -> list[dict[str, Any]]:
        """A flat row for each case, as `pandas.DataFrame` and `csv.DictWriter` take them."""
        rows = [case._row() for case in self.cases]
        columns = dict.fromkeys(itertools.chain.from_iterable(rows), math.nan)
        columns = for_export(columns)
        return [columns | row for row in rows]

    def to_pandas(self, series: bool = False) -> Any:
        """A `pandas.DataFrame` with the columns of `show --csv`, and their units in `attrs`.

        Args:
            series: Give the start-up or transient curves, with a row for each case and time.
        """
        return export.to_pandas(self, series)

    def to_xarray(self, series: bool = False) -> Any:
        """An `xarray.Dataset` over what the sweep varies. Each variable has its `units`.

        Args:
            series: Give the start-up or transient curves, with one more dimension for time.
        """
        return export.to_xarray(self, series)

    def plot(
        self,
        kind: str | None = None,
        ax: Any = None,
        *,
        label: str | None = None,
        against: str | None = None,
        bare: bool = False,
    ) -> Any:
        """Draw the result, and return the matplotlib figures by name.

        Args:
            kind: A kind of figure, as for the `plot` command, or any scalar field. By default,
                the figures that suit the result.
            ax: The matplotlib axes to draw into, or one for each panel.
            label: The name of this result in the legend.
            against: The field on the rate axis, such as "shear_over_diffusion".
            bare: Whether to leave out the title and the footnote, as for a paper.
        """
        from hpcsim import plotting  # matplotlib is slow to import

        labels = None if label is None else [label]
        return plotting.draw([self], kind, ax=ax, labels=labels, against=against, bare=bare)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to an HDF5 file, which `load`, `show` and `plot` read.

        Args:
            path: The file, such as "rods.h5".
        """
        if self._source is None:
            raise InputError("only a whole result can be saved. For a selection, use to_pandas().")
        from hpcsim.storage.output import save

        save(self, path)


def _equal(name: str, column: Array, value: Any) -> Any:
    """Which cases have this value in a column. It is an error if none has."""
    if column.ndim > 1:
        raise InputError(f"{name} is not one number, so it cannot select cases.")
    if column.dtype == object:
        matches = column == str(value)
    elif isinstance(value, int | float | np.number):
        matches = np.isclose(column, value, rtol=1e-9, atol=0)
    else:
        unit = f" in {unit}" if (unit := unit_of(name)) else ""
        raise InputError(f"select {name} by a plain number{unit}, not by {value!r}.")
    if not matches.any():
        known = [f"{each:.10g}" if isinstance(each, float) else each for each in column.tolist()]
        raise InputError(
            f"no case has {name} = {value}. There are {', '.join(dict.fromkeys(known))}."
        )
    return matches
