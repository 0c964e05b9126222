"""Converts a histogram of sizes to the middle and the share of each bin.

Three things must be settled: where the bins lie, whether the heights are shares, a density or a
cumulative sum, and whether they count by number or by volume. `read` takes each on the evidence
of the header, its unit or the numbers. Where there is none, and the meaning matters, the
assumption is a warning.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from hpcsim.model import Array
from hpcsim.model.caveat import Caveat, Remark
from hpcsim.tables.selection import between
from hpcsim.tables.table import Column, Table, TableError, plain, quoted, words

LOWER_EDGE = "(?:bin)?(?:start|from|lower|left)(?:edge|limit|bound)?"
_UPPER_EDGE = "(?:bin)?(?:end|to|upper|right)(?:edge|limit|bound)?"
_DIMENSION = "(?:length|width|diameter|thickness|size)?"
_RANGE = re.compile(r"[(\[]?(\d+(?:\.\d+)?) ?(?:-|–|to|, ) ?(\d+(?:\.\d+)?)[)\]]?")
_EVEN = 0.03  # the relative scatter of steps that rounding may cause


@dataclass(frozen=True, eq=False)
class _Bins:
    """A histogram's bins, in rising order and in the unit of their column."""

    middles: Array
    widths: Array
    description: str  # of what the column was taken to hold
    edges: int = 0  # how many of each bin's two the table gives

    @classmethod
    def between(cls, lower: Array, upper: Array, description: str, edges: int = 2) -> "_Bins":
        """Make bins from both their edges."""
        return cls((lower + upper) / 2, upper - lower, description, edges)

    @classmethod
    def around(cls, middles: Array) -> "_Bins":
        """Make bins from their middles, with widths estimated from the spacing."""
        widths = np.gradient(middles) if len(middles) > 1 else np.ones(1)
        if _is_geometric(middles):
            widths[[0, -1]] = widths[[1, -2]] * middles[[0, -1]] / middles[[1, -2]]
        return cls(middles, widths, "the middles of the bins")

    @classmethod
    def above(cls, lower: Array) -> "_Bins":
        """Make bins from their lower edges."""
        upper = np.append(lower[1:], _next(lower))
        return cls.between(lower, upper, "the lower edges of the bins", edges=1)

    @classmethod
    def below(cls, upper: Array) -> "_Bins":
        """Make bins from their upper edges."""
        lower = np.append(max(_next(upper[::-1]), 0), upper[:-1])
        return cls.between(lower, upper, "the upper edges of the bins", edges=1)

    def centred_in_logarithm(self) -> "_Bins":
        """Move each middle to the geometric mean of its bin's edges."""
        return replace(self, middles=np.sqrt(self.middles**2 - self.widths**2 / 4))

    @property
    def logarithmic_widths(self) -> Array:
        """The widths in the natural logarithm of the size."""
        # A bin at 0 keeps a share, so that it is refused like any size that is not positive.
        return self.widths / np.where(self.middles > 0, self.middles, 1)

    @property
    def are_even(self) -> bool:
        return _scatter(self.widths) < _EVEN

    @property
    def are_geometric(self) -> bool:
        return _is_geometric(self.middles)


def _scatter(steps: Array) -> float:
    """Return the standard deviation of the steps, relative to their mean."""
    return float(np.std(steps) / abs(np.mean(steps))) if steps.any() else np.inf


def _is_geometric(sizes: Array) -> bool:
    """Whether sizes grow by a constant factor. Rounded series, as of sieves, count too."""
    if len(sizes) < 4 or sizes.min() <= 0:
        return False
    return _scatter(np.diff(np.log(sizes))) < min(0.15, _scatter(np.diff(sizes)))


def _next(edges: Array) -> float:
    """Extrapolate the edge that would follow the last."""
    return edges[-1] ** 2 / edges[-2] if _is_geometric(edges) else 2 * edges[-1] - edges[-2]


def _ranges(size: Column) -> Array | None:
    """Read the ends (2, row) of bins that are written as `100-150`, or None for numbers."""
    if size.is_numeric or size.texts is None:
        return None
    matches = (_RANGE.fullmatch(text or "") for text in size.texts)
    return np.array([match.groups() if match else (np.nan,) * 2 for match in matches], float).T


def as_numbers(size: Column) -> Column:
    """Return the column with each range, such as `100-150`, replaced by its middle."""
    ranges = _ranges(size)
    return size if ranges is None else replace(size, numbers=ranges.mean(axis=0))


def are_edges(lower: Column, upper: Column) -> bool:
    """Whether two columns are the edges of bins, each of which ends where the next begins."""
    order = np.argsort(lower.numbers)
    low, high = lower.numbers[order], upper.numbers[order]
    return len(low) > 2 and np.array_equal(low[1:], high[:-1]) and bool((low < high).all())


_BINS_BY_EDGE = {"lower": _Bins.above, "middle": _Bins.around, "upper": _Bins.below}


def _stated_bins(table: Table, size: Column) -> _Bins | None:
    """Return the bins if the table tells where in them its sizes lie, and else None.

    Its rows must be in rising order.
    """
    if (ranges := _ranges(size)) is not None:
        return _Bins.between(ranges[0], ranges[1], "the ranges of the bins")
    sizes, name = size.numbers, plain(size.name)
    near = [column for column in table.columns if column.unit in (size.unit, None)]
    before = [c for c in near if (c.numbers <= sizes).all() and (c.numbers[1:] >= sizes[:-1]).all()]
    after = [c for c in near if (c.numbers >= sizes).all() and (c.numbers[:-1] <= sizes[1:]).all()]
    for lower, upper in permutations(dict.fromkeys([*before, *after][:8]), 2):
        if are_edges(lower, upper):
            edges = f"the edges in {lower.label} and {upper.label}"
            bins = _Bins.between(lower.numbers, upper.numbers, f"bins with {edges}")
            is_edge = size.position in (lower.position, upper.position)
            return bins if is_edge else replace(bins, middles=sizes)
    if len(sizes) > 1 and (np.diff(sizes) > 0).all():
        if re.fullmatch(_DIMENSION + LOWER_EDGE + _DIMENSION, name) or "lower" in words(size.name):
            return _Bins.above(sizes)
        if re.fullmatch(_DIMENSION + _UPPER_EDGE + _DIMENSION, name) or "upper" in words(size.name):
            return _Bins.below(sizes)
    return _Bins.around(sizes) if re.search("cent(?:er|re)|mid|mitte", name) else None


# Each word with its meanings. Longer words come before those that they begin with.
_WORDS = {
    "cumul(?:ative|ated|ee?)?|cum|cdf|passing|durchgang": "cumulative",
    "(?:under|over)(?:size)?|below|above|finer|coarser": "cumulative",
    "density|dichte|densite|pdf": "density",
    "(?:log(?:10)?|lg|ln)": "logarithmic",
    "fraction|share|anteil|percent(?:age)?|pct|%": "share",
    "freq(?:uency|uence)?|haufigkeit": "frequency",
    "probability|distribution": "heights",
    "retained": "heights retained",
    "counts?|anzahl|numberof.*": "counts number",
    "number|nombre|numero|num": "number",
    "volum(?:en|e|ique)|vol|mass(?:en|e)?|wt": "volume",
    "intensi(?:ty|tat|te|ta|dade?)": "intensity",
    "surface|area": "area",
    "rel(?:ative)?|normali[sz]ed|diff(?:erential)?|weighted|particles|in|by|of": "",
    "weights?": "weight",
}
_WORD = re.compile("|".join(f"({pattern})" for pattern in _WORDS))
# ISO 9276: p is a share, q a density, q* one in the logarithm, and Q is cumulative. The index is
# the power of the size by which particles are weighted.
_ISO = re.compile(r"(?<![^\W_])([pqPQ])[_ ]?([0-3₀-₃])(?!\d) ?(\*|_?l[gn]|_?log)?(?: ?\(x\))?")
_ISO_KINDS = {"p": "share", "P": "share", "q": "density", "Q": "cumulative"}
_ISO_BASES = ("number", "area", "area", "volume")
_DIFFERENCE = re.compile(r"^(?:d|Δ|∆|[Dd]elta)[ _]?Q(?=[_ ]?[0-3₀-₃])")  # ΔQ3 is p3
_DERIVATIVE = re.compile(r"d(N|Q0|[VMW]|Q3) ?/ ?d ?\(?(log|lg|ln)?", re.IGNORECASE)
_LENGTH = "(?:[nuµμmc]m|microns?)"
_PER_LENGTH = re.compile(rf"(?:/|per) ?{_LENGTH}(?![\w^])|{_LENGTH}\^?[({{]?(?:[-−]1|[-⁻]¹)")
_AMOUNT_OF_MATTER = re.compile(rf"(?:{_LENGTH}\^?[3³]|[mk]?g)(?: ?/.*)?")


@dataclass(frozen=True)
class HeightHeader:
    """What the header of a histogram's heights says, as a set of meanings from `_WORDS`."""

    meanings: frozenset[str]
    is_understood: bool  # every word of it

    def says(self, *meanings: str) -> bool:
        """Whether it has any of these meanings."""
        return not self.meanings.isdisjoint(meanings)

    @property
    def basis(self) -> str | None:
        """What the heights count: `number`, `volume`, `area` or `intensity`, if it names one."""
        named = self.meanings & {"number", "volume", "area", "intensity"}
        return next(iter(named)) if len(named) == 1 else None


def height_header(column: Column) -> HeightHeader:
    """Interpret a column's name and unit as those of a histogram's heights."""
    name, unit = column.name[:200], column.unit or ""
    meanings: set[str] = set()
    if derivative := _DERIVATIVE.match(name):
        meanings |= {"density", "number" if derivative[1].upper() in ("N", "Q0") else "volume"}
        meanings.add("logarithmic" if derivative[2] else "per length")
        name = ""
    if iso := _ISO.search(name := _DIFFERENCE.sub("p", name)):
        meanings |= {_ISO_KINDS[iso[1]], _ISO_BASES[int(iso[2])], "logarithmic" if iso[3] else ""}
        name = re.sub("^1(?:00)? ?[-−]", "", name.replace(iso[0], " "))  # 1 − Q is the oversize
    if _PER_LENGTH.search(f"{column.header} {unit}".lower()):
        meanings |= {"density", "per length"}
        meanings.discard("cumulative")  # as q3 seems to be in a header of capitals
    if _AMOUNT_OF_MATTER.fullmatch(unit):
        meanings.add("volume")
    if plain(name) in ("n", "n%"):
        name = name.lower().replace("n", "number")
    whole = _meanings(plain(name))
    for word in [*words(name), *words(unit)]:
        meanings |= _meanings(word) or set()
    meanings |= whole or set()
    if "weight" in meanings and meanings & {"share", "density", "frequency", "cumulative"}:
        meanings.add("volume")  # on its own, it may be a statistical weight
    return HeightHeader(frozenset(meanings - {""}), whole is not None)


def _meanings(text: str) -> set[str] | None:
    """Look up the words that the text is made of, or return None if one is unknown."""
    matches = list(_WORD.finditer(text))
    if "".join(match[0] for match in matches) != text:
        return None
    entries = list(_WORDS.values())
    return {each for match in matches for each in entries[(match.lastindex or 0) - 1].split()}


_ASSUMED_BASIS = Caveat(
    "histogram's basis assumed",
    "nothing says what {heights} counts, so it is taken by number. Give `by: number`, or "
    "`by: volume` if it is by volume or mass, as from laser diffraction or sieves.",
)
_OTHER_BASIS = Caveat(
    "histogram's basis contradicted",
    "{heights} seems to be by {header}, but is taken by {by}, as the card says. Check `by`.",
)
_ASSUMED_KIND = Caveat(
    "histogram's heights assumed",
    "{heights} is taken as {taken}, but may be {other}. Give `heights`: share, density, "
    "logarithmic or cumulative.",
)
_OTHER_KIND = Caveat(
    "histogram's heights contradicted",
    "{heights} seems to be {found}, but is taken as {taken}, as the card says. Check `heights`.",
)
_ASSUMED_WIDTHS = Caveat(
    "histogram's widths assumed",
    "{heights} is a density, and the bins at {low:g} and {high:g} are taken to fill the gap "
    "between them. If empty bins are left out there, add them.",
)
_ASSUMED_MIDDLES = Caveat(
    "histogram's bins assumed",
    "{size} is taken as the middles of the bins. If it gives their edges, as sizers often do, the "
    "sizes are off by {shift:.2g} %. Give `edge`: lower, middle or upper.",
)
_OTHER_EDGE = Caveat(
    "histogram's bins contradicted",
    "{size} seems to give {found}, but is taken as {taken}, as the card says. Check `edge`.",
)
_STACKED = Caveat(
    "histograms are stacked",
    "{size} starts again on {row_word} {line}, as if a second histogram began there. Pick the rows "
    "of one with `where`, by a column or as `where: {{{row_word}: {{max: {last}}}}}`.",
)
_OPEN_END = Caveat(
    "histogram is open-ended",
    "{share:.2g} % of {heights} is {where}. Add rows that give the sizes of those particles.",
)

_KINDS = {
    "share": "the share of each bin",
    "density": "a density per unit of size",
    "logarithmic": "a density in the logarithm of the size",
    "cumulative": "a cumulative sum",
}
_ROUNDING = 0.01  # of a sum of shares, or of the end of a cumulative sum
_INTEGRATION = 0.04  # of the integral of a density, whose bins' widths are estimated
_JITTER = 0.001  # of a cumulative sum that was added up from rounded shares
_GAP = 3  # a step between sizes this many times the one before or after may skip bins
_SIZE_TOLERANCE = 0.01  # a relaxation time then differs by 3 %
_LEAST_TREND = 4  # rows; fewer often rise by chance
_LEAST_RUN = 6  # the mean number of rows in each of several stacked histograms
_OPEN_SHARE = 0.05  # of the bin at an end of a cumulative sum, whose width is not given


@dataclass(frozen=True, eq=False)
class Histogram:
    """The middle and the share of each bin, with remarks on how they were read."""

    middles: Array  # for each row that is kept, in the unit of the sizes
    shares: Array
    by_volume: bool | None  # None if nothing tells
    remarks: list[Remark]


def read(
    table: Table,
    size: Column,
    heights: Column,
    keep: np.ndarray,
    kind: str | None,
    by: str | None,
    edge: str | None,
) -> Histogram:
    """Read the histogram in the rows to `keep`.

    `kind`, `by` and `edge` are the card's `heights`, `by` and `edge`.
    """
    sizes, own = as_numbers(size).numbers, heights.numbers[keep]
    if (own < 0).any() or not own.any():
        place = table.take(keep).place(int(np.argmin(own)))
        raise TableError(f"{place}: {heights.label} must not be negative, nor all zero.")
    order = np.argsort(sizes[keep], kind="stable")
    rising = np.flatnonzero(keep)[order]
    reader = _Reader(table.take(rising), size.take(rising), heights.take(rising), edge)
    basis, starts = reader.basis(by), restarts(sizes[keep])
    is_added, kind = kind == "share", reader.kind(kind, starts == [])
    if starts and _overlap(*np.split(sizes[keep], starts[:1])) and not is_added:
        line = table.lines[keep][starts[0]]
        stacked = _STACKED(size=size.label, row_word=table.row_word, line=line, last=line - 1)
        if kind != "share":
            raise TableError(f"{heights.label} is {_KINDS[kind]}, but {stacked}")
        added = " To add up their shares, give `heights: share`."
        reader.doubts.append(replace(stacked, template=stacked.template + added))
    bins, shares = reader.shares(kind)
    if not shares.any():
        raise TableError(f"{heights.label} leaves no bin with particles. Check {size.label}.")
    # Sizes in no order are those of particles, each with a weight.
    if kind != "cumulative" and not reader.stated_bins and starts is not None and len(own) > 1:
        shift, mean = shares @ bins.widths / 2, shares @ bins.middles
        if shift > _SIZE_TOLERANCE * mean > 0:
            reader.doubts.append(_ASSUMED_MIDDLES(size=size.label, shift=100 * shift / mean))
    remark = (
        f"read as a histogram by {basis or 'number'}: {size.label} gives {bins.description}, and "
        f"{heights.label} is {_KINDS[kind]}."
    )
    rows = np.argsort(order)
    by_volume = None if basis is None else basis == "volume"
    remarks: list[Remark] = [remark, *reader.doubts, *_unread_bins(table, size, heights)]
    return Histogram(bins.middles[rows], shares[rows], by_volume, remarks)


def _unread_bins(table: Table, size: Column, heights: Column) -> list[Caveat]:
    """Warn of the share in bins such as `> 1000`, which have no middle and are skipped."""
    if size.texts is None:
        return []
    is_row = ~np.isin(table.lines, list(table.unusable))
    is_unread = np.isnan(as_numbers(size).numbers) & size.texts.astype(bool)
    if not (lost := is_row & is_unread & (heights.numbers > 0)).any():
        return []
    share = 100 * heights.numbers[lost].sum() / np.nansum(heights.numbers[is_row])
    where = f"in bins such as {quoted(size.texts[lost][0])}, and is left out"
    return [_OPEN_END(share=share, heights=heights.label, where=where)]


def restarts(sizes: Array) -> list[int] | None:
    """List the rows at which ordered sizes start again, or give None if they are in no order."""
    steps = np.diff(sizes)
    against = min(np.flatnonzero(steps <= 0), np.flatnonzero(steps >= 0), key=len)
    starts = (against + 1).tolist()
    # A few particles may fall into short runs by chance, but hardly with the same sizes in each.
    is_repeated = len(starts) > 0 and np.array_equal(sizes[starts[0] :], sizes[: -starts[0]])
    is_long = len(sizes) >= _LEAST_RUN * (len(starts) + 1)
    return starts if not starts or is_long or (is_repeated and starts[0] > 2) else None


def _overlap(first: Array, second: Array) -> bool:
    """Whether each set of sizes has several within the other's range, unlike a misplaced row."""
    pairs = (first, second), (second, first)
    return all(between(own, other.min(), other.max()).sum() > 2 for own, other in pairs)


def _is_whole(total: float, tolerance: float) -> bool:
    """Whether a total is 1 or 100 %, within a relative tolerance."""
    return any(abs(total / whole - 1) <= tolerance for whole in (1, 100))


def _rises(heights: Array) -> bool:
    """Whether the heights rise as a cumulative sum does, but for rounding."""
    dips = np.maximum.accumulate(heights) - heights
    return bool(heights[-1] > heights[0] and dips.max() <= _JITTER * heights.max())


class _Reader:
    """Interprets a histogram whose rows are in the rising order of their sizes."""

    def __init__(self, table: Table, size: Column, heights: Column, edge: str | None) -> None:
        self._header, self._heights = height_header(heights), heights.numbers
        self._label, self._sizes = heights.label, as_numbers(size).numbers
        self.stated_bins = _stated_bins(table, size)
        if not self.stated_bins and self._header.says("retained") and len(self._sizes) > 1:
            # A sieve retains what is larger than its mesh.
            self.stated_bins = _Bins.above(self._sizes)
        self.doubts: list[Caveat] = []
        if edge and not (self.stated_bins and self.stated_bins.edges == 2):
            self._take_edge(size, edge)
        self._bins = self.stated_bins or _Bins.around(self._sizes)
        self._rises, self._falls = _rises(self._heights), _rises(self._heights[::-1])
        self._whole = 1 if self._heights.max() <= 1 + _ROUNDING else 100
        self._adds_up = _is_whole(self._heights.sum(), _ROUNDING)
        is_more = self._heights.sum() > self._whole * (1 + _INTEGRATION)
        self._exceeds_whole = is_more and not self._adds_up
        self._are_counts = not (heights.unit or (self._heights % 1).any())

    def _take_edge(self, size: Column, edge: str) -> None:
        """Place the bins as the card's `edge` says, and warn if the table says otherwise."""
        if edge != "middle" and not (len(self._sizes) > 1 and np.diff(self._sizes).all()):
            raise TableError(
                f"`edge: {edge}` needs two or more bins, and each size of {size.label} only once. "
                "Pick the rows of one histogram with `where`."
            )
        found, self.stated_bins = self.stated_bins, _BINS_BY_EDGE[edge](self._sizes)
        if edge != "middle" and _is_geometric(self._sizes):
            # Where each edge is twice the last, the arithmetic middle makes the mean 8 % too large,
            # and this 2 %.
            self.stated_bins = self.stated_bins.centred_in_logarithm()
        taken = self.stated_bins.description
        if found and found.description != taken:
            self.doubts.append(_OTHER_EDGE(size=size.label, found=found.description, taken=taken))

    def basis(self, by: str | None) -> str | None:
        """Decide whether the heights are by "number" or "volume", or None if nothing tells."""
        header = self._header.basis
        if header == "intensity" or (header == "area" and by is None):
            weighting = "scattered light" if header == "intensity" else "area or length"
            raise TableError(
                f"{self._label} is weighted by {weighting}. Give `weights` a column that is by "
                "number or by volume."
            )
        if header and by and header != by:
            self.doubts.append(_OTHER_BASIS(heights=self._label, header=header, by=by))
        # Whole frequencies count particles, unless they may be rounded percentages.
        is_count = self._are_counts and self._header.meanings == {"frequency"}
        may_be_percent = _is_whole(self._heights.sum(), 0.03) or self._heights.max() == 100
        if not (by or header or (is_count and not may_be_percent)):
            self.doubts.append(_ASSUMED_BASIS(heights=self._label))
        return by or header

    def kind(self, stated: str | None, is_in_order: bool) -> str:
        """Decide which of `_KINDS` the heights are. The card's word wins, but may be doubted."""
        found, other = self._evident_kind(is_in_order)
        if stated is None:
            if other:
                doubt = _ASSUMED_KIND(heights=self._label, taken=_KINDS[found], other=_KINDS[other])
                self.doubts.append(doubt)
            return found
        if (stated, found) == ("density", "logarithmic") and not other:
            return found
        alike = set()  # the kinds that are proportional on these bins
        if self._bins.are_even:
            alike |= {"share", "density"}
        if self._bins.are_geometric:
            alike |= {"share", "logarithmic"}
        # Shares are also what is left where nothing tells.
        is_named = stated == "density" and self._header.says("share", "counts")
        is_evident = not other and (found != "share" or self._adds_up or is_named)
        if is_evident and stated != found and not {stated, found} <= alike:
            doubt = _OTHER_KIND(heights=self._label, found=_KINDS[found], taken=_KINDS[stated])
            self.doubts.append(doubt)
        return stated

    def _evident_kind(self, is_in_order: bool) -> tuple[str, str | None]:
        """Infer the likeliest kind from the table, and another if there is a doubt."""
        header = self._header
        if header.says("logarithmic"):
            return "logarithmic", "density" if header.says("per length") else None
        if header.says("per length"):
            return "density", None
        if header.says("cumulative"):
            return "cumulative", None
        has_trend = not self._adds_up and (self._rises or self._falls)
        is_long = len(self._heights) >= _LEAST_TREND
        reaches_whole = has_trend and _is_whole(self._heights.max(), _ROUNDING)
        if reaches_whole and self._rises and (is_long or header.says("share")):
            is_count = self._are_counts and header.says("counts")
            return "cumulative", "share" if is_count or not is_in_order else None
        if not is_in_order and not header.says("density"):  # particles, each with a weight
            return "share", "cumulative" if reaches_whole and is_long else None
        kind, other = self._differential_kind()
        is_too_much = has_trend and header.says("share") and self._exceeds_whole
        if is_too_much or (has_trend and is_long and (self._rises or reaches_whole)):
            return kind, "cumulative"
        return kind, other

    def _differential_kind(self) -> tuple[str, str | None]:
        """Choose between shares and a density, and name another kind if there is a doubt.

        The reading under which the heights make up a whole wins, or else the header's.
        """
        header, bins = self._header, self._bins
        says_density, says_share = header.says("density"), header.says("share")
        if self._are_counts and header.says("counts", "number", "frequency") and not says_density:
            return "share", None
        if self._adds_up and says_share and not says_density:
            return "share", None
        # A density may be per µm where the sizes are in nm.
        scales = 1e3 ** np.arange(-3, 4) if says_density and not says_share else [1]
        integrates = self._integrates(bins.widths, scales)
        named, other = ("density", "share") if says_density else ("share", "density")
        if bins.are_even:  # so that shares and densities are proportional
            is_logarithmic = self._integrates(bins.logarithmic_widths, [1, 1 / np.log(10)])
            is_in_doubt = is_logarithmic and not (self._adds_up or integrates)
            return named, "logarithmic" if is_in_doubt else None
        if self._adds_up and not integrates:
            return "share", None
        if integrates and not self._adds_up:
            return "density", "share" if says_share else None
        # A percentage is seldom per unit of size, but these make up no whole as shares either.
        could_be_shares = bins.are_geometric if says_density else not self._exceeds_whole
        if says_share and not integrates and could_be_shares:
            return "share", "density"
        return named, other

    def _integrates(self, widths: Array, scales: Iterable[float]) -> bool:
        """Whether the heights, as a density over these widths, make a whole at any scale."""
        integral = float(self._heights @ widths)
        return any(_is_whole(integral * scale, _INTEGRATION) for scale in scales)

    def shares(self, kind: str) -> tuple[_Bins, Array]:
        """Convert heights of this kind to shares, and return the bins and their shares."""
        if kind == "share":
            return self._bins, self._heights
        if (np.diff(self._sizes) == 0).any():
            raise TableError(
                f"{self._label} is {_KINDS[kind]}, but a size occurs twice. Pick the rows of one "
                "histogram with `where`."
            )
        if kind == "cumulative":
            return self._differences()
        steps = np.diff(self._sizes)
        beside = np.minimum(np.append(steps[1:], np.inf), np.append(np.inf, steps[:-1]))
        if (gaps := np.flatnonzero(steps > _GAP * beside)).size and not self._bins.edges:
            low, high = self._sizes[gaps[0] : gaps[0] + 2]
            self.doubts.append(_ASSUMED_WIDTHS(heights=self._label, low=low, high=high))
        widths = self._bins.widths if kind == "density" else self._bins.logarithmic_widths
        return self._bins, self._heights * widths

    def _differences(self) -> tuple[_Bins, Array]:
        """Take the bins and their shares from a cumulative sum.

        A rising sum is the share below each size, and a falling one the share above it.
        """
        sums = self._heights
        if not (self._rises or self._falls):
            raise TableError(
                f"{self._label} is taken as cumulative, but neither only rises nor only falls with "
                "the size. Check its rows, or give `heights: share` or `heights: density`."
            )
        if self._rises:
            bins, shares, end = _Bins.below(self._sizes), np.diff(sums, prepend=0), 0
        else:
            bins, shares, end = _Bins.above(self._sizes), -np.diff(sums, append=0), -1
        # A sum that starts from 0 beside a bin's near edge does not yet include that bin.
        if self.stated_bins and not (sums[end] == 0 and self.stated_bins.edges == 1):
            bins = self.stated_bins
        elif shares[end] > _OPEN_SHARE * sums.max():
            where = f"beyond the size {self._sizes[end]:g}, and is put at {bins.middles[end]:.4g}"
            share = 100 * shares[end] / sums.max()
            self.doubts.append(_OPEN_END(share=share, heights=self._label, where=where))
        is_count = self._are_counts and not self._header.says("share")
        if (lacking := 1 - sums.max() / self._whole) > _ROUNDING / 2 and not is_count:
            where = "missing from the sum, and is left out"
            self.doubts.append(_OPEN_END(share=100 * lacking, heights=self._label, where=where))
        return bins, shares.clip(0)
