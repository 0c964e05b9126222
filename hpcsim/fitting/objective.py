"""The residuals and χ² of all data sets as a function of x, and the descent to a local minimum.

    χ² = Σ ((data − (scale × field^power + offset))/error)²

The scale and the offsets enter linearly, so those that are free are solved for at each
evaluation, and the search runs over the card's keys alone.

The functions at the end judge the noise from the residuals. They estimate errors that are not
stated, find outliers, and test for a trend.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.optimize import least_squares
from scipy.special import betainc, chdtrc, ndtri, stdtrit

from hpcsim.fitting.measurements import DataSet, Series
from hpcsim.fitting.model import Model, Prediction
from hpcsim.fitting.patterns import Pixels
from hpcsim.model import Array
from hpcsim.observables.fields import unit_of

_MOST_STEPS = 50
# Toward the card's values: a factor of 100 adds 0.05 to χ². A key that the data ignore stays put.
_PULL = 0.05


@dataclass(frozen=True, eq=False)
class Calibration:
    """The best scale and offsets of one data set at fixed keys, and the fit that they give."""

    constants: Array  # the scale, and then the offset of each series
    variances: Array  # theirs at fixed keys, and 0 for those that are not free
    fitted: list[Array]  # every row of each series
    residuals: Array  # of the rows that are not left out, such that their squares are the loss
    design: Array  # their derivatives along the free constants, but for the sign


@dataclass(frozen=True, eq=False)
class Point:
    """The fit of all data sets at one x."""

    x: Array
    calibrations: list[Calibration]  # one for each data set

    @property
    def residuals(self) -> Array:
        """The values of (data − model)/error, series after series, but for rows left out."""
        return np.concatenate([each.residuals for each in self.calibrations])

    @property
    def fitted(self) -> list[Array]:
        """The calibrated model at every row, as an array for each series."""
        return [values for each in self.calibrations for values in each.fitted]

    @property
    def constants(self) -> Array:
        """The scale and then the offsets of each data set in turn."""
        return np.concatenate([each.constants for each in self.calibrations])

    @property
    def cost(self) -> float:
        """The value of χ², which is infinite where there is no model."""
        cost = float(np.sum(self.residuals**2))
        return cost if math.isfinite(cost) else math.inf

    @property
    def merit(self) -> float:
        """The cost plus a slight pull toward the card's values, which ranks equal minima."""
        return self.cost + _PULL**2 * float(self.x @ self.x)


@dataclass(eq=False)
class Objective:
    """The function that a fit minimises. Calling it at x gives a `Point`.

    It keeps its predictions in `known`, and the lowest point so far within the bounds in `best`.
    """

    model: Model
    data: tuple[DataSet, ...]
    tolerance: float  # the solver's
    # For each data set, the solver's values less the interpolated ones, near the minimum.
    defects: list[Prediction] | None = None
    known: dict[bytes, list[Prediction]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.series = [series for each in self.data for series in each.series]
        self.bounds = np.array([(each.low, each.high) for each in self.model.variables]).T
        self.best: Point | None = None

    @property
    def unknowns(self) -> int:
        """The number of fitted values, with the free scales and offsets."""
        return len(self.model.variables) + sum(each.free_constants for each in self.data)

    def outliers(self, series: Series, fitted: Array) -> np.ndarray:
        """Mark the rows of a series that lie too far from `fitted` to be noise."""
        share = len(series.x) / sum(len(each.x) for each in self.series)
        return _outliers(series, fitted, share * self.unknowns, self.tolerance)

    def with_series(self, series: Iterable[Series]) -> "Objective":
        """An objective with the same rows, but other errors, outliers or offsets."""
        new = iter(series)
        data = [replace(each, series=tuple(next(new) for _ in each.series)) for each in self.data]
        return replace(self, data=tuple(data))

    def with_model(self, model: Model) -> "Objective":
        """Give the objective of another model, which keeps none of these predictions."""
        return replace(self, model=model, known={})

    def anchored(self, x: Array) -> "Objective":
        """Give an objective that equals the solver's at x, and only varies as the lattice."""
        solver, defects = replace(self.model, lattice=None), []
        pairs = list(zip(self.data, self._predictions(x), strict=True))
        solved = iter(solver.try_all(x, [data for data, own in pairs if own.is_interpolated]))
        for _, own in pairs:
            exact = next(solved) if own.is_interpolated else own
            gaps = [a - b for a, b in zip(exact.values, own.values, strict=True)]
            # Where only the solver gives up, its warning is passed on.
            defects.append(
                replace(own, values=[*map(np.nan_to_num, gaps)], warnings=exact.warnings)
            )
        return replace(self, defects=defects)

    def _predictions(self, x: Array) -> list[Prediction]:
        if (key := (x + 0.0).tobytes()) not in self.known:
            self.known[key] = self.model.try_all(x, self.data)
        return self.known[key]

    def split(self, rows: Array) -> list[Array]:
        """Split an array that has a value for each residual into one for each series."""
        return np.split(rows, np.cumsum([(~series.outlying).sum() for series in self.series])[:-1])

    def __call__(self, x: Array) -> Point:
        fields = [each.values for each in self._predictions(x)]
        for index, defect in enumerate(self.defects or ()):
            fields[index] = [*map(np.add, fields[index], defect.values)]
        point = Point(x.copy(), [*map(_calibrate, self.data, fields)])
        is_allowed = (self.bounds[0] <= x).all() and (x <= self.bounds[1]).all()
        if is_allowed and point.cost < (self.best.cost if self.best else math.inf):
            self.best = point
        return point

    def jacobian(
        self, point: Point, keys: np.ndarray, both_sides: bool = False
    ) -> tuple[Array, Array]:
        """Differentiate the residuals, and the scales and offsets, along these coordinates.

        The solver's answer jumps by up to its tolerance where its degree or its quadrature
        changes. The finite differences are wide enough to make that negligible.
        """
        step = min(0.05, 0.5 * self.tolerance ** (1 / 3) if both_sides else self.tolerance**0.5)
        columns = []
        for shift in step * np.eye(len(point.x))[keys]:
            ends = [self(point.x + shift)]
            if both_sides or ends[0].cost == math.inf:
                ends.append(self(point.x - shift))
            # The point itself stands in for an end at which there is no model.
            first, second, *_ = [*(end for end in ends if end.cost < math.inf), point, point]
            rise = np.append(first.residuals - second.residuals, first.constants - second.constants)
            columns.append(rise / ((first.x - second.x).sum() or 1))
        residuals, constants = np.split(np.transpose(columns), [len(point.residuals)])
        return residuals, constants

    def minimise(
        self, x: Array, fixed: int | None = None, precision: float = 1e-4
    ) -> tuple[Point, bool]:
        """Descend from x to a local minimum, and return it and whether it was reached.

        The coordinate with the index `fixed` is held.
        """
        free = np.array([key for key in range(len(x)) if key != fixed], int)
        x = np.clip(x, *self.bounds)
        if not len(free) or self(x).cost == math.inf:
            return self(x), True

        def at(shifted: Array) -> Point:
            moved = x.copy()
            moved[free] += shifted - 1
            return self(moved)

        def residuals(shifted: Array) -> Array:
            point = at(shifted)
            return np.append(point.residuals, _PULL * point.x[free])

        def jacobian(shifted: Array) -> Array:
            return np.vstack([self.jacobian(at(shifted), free)[0], _PULL * np.eye(len(free))])

        # Starting from ones makes scipy's first step and its tolerance both relative to the values.
        found = least_squares(
            residuals,
            np.ones(len(free)),
            jacobian,
            bounds=tuple((self.bounds - x + 1)[:, free]),
            ftol=precision,
            xtol=precision,
            gtol=1e-12,
            max_nfev=_MOST_STEPS,
        )
        return at(found.x), found.status > 0


_REWEIGHTINGS = 30
_SOFT_FROM = 1.5  # median residuals, which for normal noise is one standard deviation


def _powered(data: DataSet, series: Series, field: Array) -> Array:
    """Raise a field to the data set's power. A fractional power of a negative value is NaN."""
    with np.errstate(invalid="ignore"):
        return field if series.is_angle else field**data.power


def _unwrapped(series: Series, angles: Array) -> Array:
    """Move each angle by the half turns that bring it to its datum, as an axis has no head."""
    misses, zero = series.y - angles, series.offset
    if zero is None:
        zero = np.angle(np.exp(2j * np.radians(misses)).sum(), deg=True) / 2
    return angles + 180 * np.round((misses - zero) / 180)


def _soft_weights(residuals: Array) -> Array:
    """Return the weights with which repeated least squares minimises 2(√(1 + r²) − 1).

    That is the soft L1 loss.
    """
    return (1 + residuals**2) ** -0.25


def _widening(sizes: Array, residuals: Array) -> Array:
    """Return a factor on each error, which keeps a datum near zero from ruling a robust fit.

    A row that drops out has a tiny percentage error, and would outweigh all the others. With the
    factor, no error is a smaller share of the fit than any is of its datum. `sizes` are the data
    over their errors.
    """
    return np.maximum(1, abs(sizes - residuals) / (abs(sizes).max() or 1))


def _least_squares(design: Array, target: Array, weights: Array) -> tuple[Array, Array]:
    """Solve a weighted linear fit, and return the coefficients and their variances.

    The columns are scaled first, since a birefringence is of order 10⁻⁷.
    """
    design, target = design * weights[:, None], target * weights
    sizes = np.linalg.norm(design, axis=0)
    sizes[sizes == 0] = 1
    inverse = np.linalg.pinv(design / sizes, 1e-10) / sizes[:, None]
    return inverse @ target, (inverse**2).sum(axis=1)


def robust_residuals(design: Array, residuals: Array) -> Array:
    """Refit a linear model with a loss that outliers cannot drag, and return its residuals."""
    found = residuals
    for _ in range(_REWEIGHTINGS):
        weights = _soft_weights(found / (_SOFT_FROM * np.median(abs(found)) or 1))
        found = residuals - design @ _least_squares(design, residuals, weights)[0]
    return found


def _calibrate(data: DataSet, fields: list[Array]) -> Calibration:
    """Fit a data set's free scale and offsets to the predicted `fields`.

    A robust data set has the soft L1 loss in place of r².
    """
    counts = [len(series.x) for series in data.series]
    owner = np.repeat(np.arange(len(counts)), counts)
    is_angle = np.array([series.is_angle for series in data.series])[owner]
    values = np.concatenate(
        [
            _unwrapped(series, field) if series.is_angle else _powered(data, series, field)
            for series, field in zip(data.series, fields, strict=True)
        ]
    )
    design = np.column_stack([np.where(is_angle, 0.0, values), np.eye(len(counts))[owner]])
    unscaled = np.where(is_angle, values, 0.0)
    given = np.array([data.scale, *(series.offset for series in data.series)], float)
    is_free = np.isnan(given)  # None has become NaN
    constants, variances = np.nan_to_num(given), np.zeros(len(given))

    used = ~np.concatenate([series.outlying for series in data.series])
    errors = np.concatenate([series.errors for series in data.series])[used]
    measured = np.concatenate([series.y for series in data.series])
    residuals = target = (measured - unscaled - design @ constants)[used] / errors
    free, sizes = design[used][:, is_free] / errors[:, None], measured[used] / errors
    if is_free.any() and np.isfinite(target).all():
        weights = errors / errors.max() if data.is_robust else np.ones(len(target))
        for _ in range(_REWEIGHTINGS if data.is_robust else 1):
            solution = _least_squares(free, target, weights)
            residuals = target - free @ solution[0]
            if data.is_robust:
                widening = _widening(sizes, residuals)
                weights = _soft_weights(residuals / widening) / widening
        constants[is_free], variances[is_free] = solution
    if data.is_robust:
        residuals = residuals / _widening(sizes, residuals)
        residuals *= np.sqrt(2 / (1 + np.hypot(1, residuals)))
    fitted = np.split(unscaled + design @ constants, np.cumsum(counts)[:-1])
    return Calibration(constants, variances, fitted, residuals, free)


# The chance of so high a χ², below which stated errors are enlarged to match the scatter.
DOUBTFUL = 0.02
# The chance that noise makes such a trend, outlier or χ², below which a warning is given.
UNLIKELY = 1e-3
_FEWEST_ROWS = 5
_PIXELS_FOR_AN_ERROR = 60
_FIRST_GUESS = 0.02  # of the signal
_SOLVER_MARGIN = 3
_NEIGHBOURS, _LOCAL_MARGIN = 9, 7.5  # that many medians are five standard deviations


def _floor(series: Series, tolerance: float) -> Array:
    """Return the least error of each row, since no fit can be closer than the solver is."""
    size = np.maximum(
        abs(series.y), 1e-3 * abs(series.y).max() * series.errors / series.errors.max()
    )
    return _SOLVER_MARGIN * tolerance * np.where(size > 0, size, 1)


def _rescaled(series: Series, factor: float, tolerance: float) -> Series:
    """Multiply errors that are not stated by `factor`, and raise all errors to their floor."""
    errors = series.errors * (1 if series.stated else factor)
    return replace(series, errors=np.maximum(errors, _floor(series, tolerance)))


def signal(series: Series, residuals: Array | float = 0.0) -> float:
    """Measure how far the fitted curve is from a Newtonian fluid's, in units of the errors."""
    fitted = series.y / series.errors - residuals
    shapes = [1 / series.errors]
    if unit_of(series.field) == "Pa" and series.x.any():
        shapes.append(series.x / series.errors)
    return min(float(np.linalg.norm(fitted - (fitted @ s) / (s @ s) * s)) for s in shapes)


def with_first_errors(series: Series, tolerance: float) -> Series:
    """Guess the errors that are not stated, as the same share of every series' signal."""
    return _rescaled(series, _FIRST_GUESS * signal(series) / np.sqrt(len(series.y)), tolerance)


def with_estimated_errors(series: Series, fitted: Array, tolerance: float) -> Series:
    """Estimate errors that are not stated from the differences of neighbouring residuals.

    A smooth misfit hardly enters those, so χ² still tells whether the model holds.
    """
    if isinstance(series, Pixels) and len(series.x) >= 2 * _PIXELS_FOR_AN_ERROR:
        return _rescaled(replace(series, errors=_noise_by_level(series, fitted)), 1, tolerance)
    rows = series.order[~series.outlying[series.order]]
    residuals = ((series.y - fitted) / series.errors)[rows]
    samples = np.diff(residuals) / np.sqrt(2) if len(rows) >= _FEWEST_ROWS else residuals
    return _rescaled(series, np.sqrt(np.mean(samples**2)), tolerance)


def _noise_by_level(pixels: Pixels, fitted: Array) -> Array:
    """Estimate each pixel's error from the scatter of those with about its fitted intensity.

    A pattern spans decades, and its noise is neither one amount nor one percentage.
    """
    rows = np.flatnonzero(~pixels.outlying)
    squares = np.diff((pixels.y - fitted)[rows]) ** 2 / 2
    levels = (fitted[rows[1:]] + fitted[rows[:-1]]) / 2
    count = max(1, min(len(rows) // _PIXELS_FOR_AN_ERROR, round(len(rows) ** 0.4)))
    groups = np.array_split(np.argsort(levels), count)
    centres, variances = np.transpose([(levels[g].mean(), squares[g].mean()) for g in groups])
    # Beyond the brightest group, the variance is taken to grow as that of counts does.
    growth = np.maximum(fitted / centres[-1], 1) if centres[-1] > 0 else 1
    return np.sqrt(np.interp(fitted, centres, variances) * growth)


def _outliers(series: Series, fitted: Array, unknowns: float, tolerance: float) -> np.ndarray:
    """Mark the rows, a quarter at most, that miss by more than the others' scatter allows.

    Each residual is judged by the smaller ones alone, so that outliers cannot hide each other.
    `unknowns` is the series' share of the fitted values.
    """
    misses, count = abs(series.y - fitted), len(series.y)
    sizes = np.sort(misses / series.errors)
    kept = np.arange(max(count - count // 4, int(unknowns) + 2), count)
    freedom, squares = kept - unknowns, np.cumsum(sizes**2)[kept - 1]
    chance = UNLIKELY / (2 * count)
    is_believed = series.stated & (chdtrc(freedom, squares) > DOUBTFUL)
    by_scatter = -stdtrit(freedom, chance) * np.sqrt(squares / freedom)
    too_large = sizes[kept] > np.where(is_believed, -ndtri(chance), by_scatter)
    found = misses / series.errors >= sizes[kept][too_large].min(initial=np.inf)
    if not is_believed[too_large][:1].any():
        # The errors may then be wrong in their proportions too, as when noise grows with a signal.
        found &= misses / series.errors > _LOCAL_MARGIN * _local_medians(series, misses)
    return found & (misses > -ndtri(chance) * _floor(series, tolerance))


def _local_medians(series: Series, misses: Array) -> Array:
    """For each row, the median residual of the rows nearest to it along the axis."""
    count, width = len(misses), min(len(misses), _NEIGHBOURS)
    windows = sliding_window_view((misses / series.errors)[series.order], width)
    places = np.argsort(series.order) - width // 2
    return np.median(windows, axis=1)[places.clip(0, count - width)]


def chance_of_trend(series: Series, residuals: Array) -> float:
    """How likely noise is to be this smooth, along the axis or in the order of measuring.

    Von Neumann's ratio of squared differences to squares has nearly a beta distribution.
    """
    count, centred = len(residuals), residuals - residuals.mean()
    if count < _FEWEST_ROWS or not centred.any():
        return 1.0
    orders = (centred, centred[series.order])
    ratio = min(np.sum(np.diff(each) ** 2) for each in orders) / (centred @ centred)
    shape = ((count**2 - 1) / (count - 2) - 1) / 2
    return float(betainc(shape, shape, ratio / 4))
