"""Linear or logarithmic axes, as the numbers need."""

import math
from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, NullFormatter
from numpy.typing import ArrayLike

_WIDE = 30
_MOST_TICKS = 7
# What each axis has to show so far: a user may draw one result after another into it.
_FITTED: WeakKeyDictionary[Axis, tuple[ArrayLike, ArrayLike]] = WeakKeyDictionary()


def is_geometric(values: Sequence[float]) -> bool:
    """Whether a logarithmic axis would spread these sorted values better than a linear one."""
    if values[-1] > _WIDE * values[0]:
        return True
    if len(values) < 3 or values[-1] <= 10 * values[0]:
        return False
    linear, logarithmic = np.diff(values), np.diff(np.log(values))
    return bool(logarithmic.max() / logarithmic.sum() < linear.max() / linear.sum())


def label_log_axis(axis: Axis) -> None:
    """Plain numbers on a logarithmic axis whose limits are set, and never too few of them."""
    low, high = axis.get_view_interval()
    decades = math.log10(high / low)
    axis.set_major_locator(
        LogLocator(subs=(1,) if decades > 3.2 else (1, 3) if decades > 2.2 else (1, 2, 5))
    )
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def use_log_scale(axes: Axes, which: str) -> None:
    """Make the axis "x" or "y" logarithmic, once everything is drawn."""
    axes.set(**{f"{which}scale": "log"})
    axes.autoscale_view()
    axis = axes.xaxis if which == "x" else axes.yaxis
    low, high = axis.get_view_interval()
    if 1e-3 < low < high < min(1e4, 1e3 * low):
        label_log_axis(axis)


def fit_scale(axes: Axes, which: str, values: ArrayLike, telling: ArrayLike | None = None) -> None:
    """Make the axis "x" or "y" logarithmic if its values need that, once everything is drawn.

    `telling` are those that must be told apart, if not all. To keep zero and negative values, the
    axis is then linear below the least of them, and mirrored.
    """
    axis = axes.xaxis if which == "x" else axes.yaxis
    earlier = _FITTED.get(axis, ((), ()))
    drawn = np.append(earlier[0], values).astype(float)
    sizes = np.unique(np.append(earlier[1], np.abs(drawn if telling is None else telling)))
    _FITTED[axis] = drawn, sizes = (
        drawn[np.isfinite(drawn)],
        sizes[np.isfinite(sizes) & (sizes > 0)],
    )
    if not sizes.size:
        return
    if not (is_geometric(sizes.tolist()) if which == "x" else sizes[-1] > _WIDE * sizes[0]):
        return
    if drawn.min() > sizes[0] / 100:
        use_log_scale(axes, which)
        return
    first, last = math.floor(math.log10(sizes[0])), math.ceil(math.log10(sizes[-1]))
    signs = [sign for sign in (-1, 1) if (sign * drawn).max() > 0.1 * sizes[0]]
    stride = math.ceil(len(signs) * (last - first + 1) / _MOST_TICKS)
    set_scale = axes.set_xscale if which == "x" else axes.set_yscale
    set_scale("symlog", linthresh=10.0**first, linscale=0.9 * stride)
    ticks = [sign * 10.0**power for sign in signs for power in range(first, last + 1, stride)]
    axis.set_major_locator(FixedLocator([0, *ticks]))
    axes.autoscale_view()
    if len(signs) == 1:
        # One error bar across zero would otherwise double the axis.
        beyond = -signs[0] * max(0.3 * 10.0**first, 2 * (-signs[0] * drawn).max())
        set_limits = axes.set_xlim if which == "x" else axes.set_ylim
        set_limits(*(beyond, None)[:: signs[0]], auto=None)
