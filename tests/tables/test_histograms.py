"""A histogram is read as the size distribution that it was made from, or is questioned."""

import itertools

import numpy as np
import pytest
from scipy import stats

import hpcsim
from hpcsim import InputError, tables

# For each form, headers that settle it by number and by volume, and then some that do not.
HEADERS = {
    "share": (
        ["p0 [%]", "Number (%)", "Number fraction", "Anzahl"],
        ["p3 [%]", "ΔQ3 [%]", "% Volume In", "Weight (%)", "Mass fraction"],
        ["Frequency", "Frequency (%)", "y", "{} Density (%)", "{}"],
    ),
    "density": (
        ["q0 [%/nm]", "dN/dD", "Number density (1/µm)"],
        ["q3 [1/mm]", "Q3 [1/MM]", "dV/dx", "dQ3/dx", "Volume (%/nm)"],
        ["pdf", "Frequency", "y", "{} Density (%)", "{} density", "{}"],
    ),
    "logarithmic": (
        ["dN/dlogD", "q0*"],
        ["dV/dlnD", "q3lg", "dQ3/dlnx"],
        ["y", "{} Density (%)", "d{0[0]}/dlogD (1/nm)"],
    ),
    "undersize": (
        ["Q0 [%]", "Cumulative number"],
        ["Q3", "% Volume Under", "Cum. mass (%)"],
        ["Passing (%)", "y", "{} (%)", "Frequency"],
    ),
    "oversize": (["1-Q0 [%]"], ["Volume oversize (%)", "Mass above (%)"], ["y", "{} (%)"]),
}
BASIS, HEIGHTS, BINS = (f"histogram's {what} assumed" for what in ("basis", "heights", "bins"))
CONTRADICTED = "histogram's heights contradicted"


def histogram(rng, form, spacing, law, edge):
    """Sizes in nm at this `edge` of their bins, and heights that make up a whole of 1 or 100."""
    edges = spacing(law.ppf(1e-4), law.isf(1e-4), rng.integers(30, 60))
    middles, whole = (edges[1:] + edges[:-1]) / 2, rng.choice([1, 100])
    sizes = {"lower": edges[:-1], "middle": middles, "upper": edges[1:]}[edge]
    heights = {
        "share": np.diff(law.cdf(edges)),
        "density": law.pdf(middles),
        "logarithmic": law.pdf(middles) * middles,
        "undersize": law.cdf(edges[1:]),
        "oversize": law.sf(edges[:-1]),
    }[form]
    order = rng.choice([1, -1])
    return sizes[::order], whole * heights[::order]


def doubts_of(found):
    return {remark.kind for remark in found.remarks if not isinstance(remark, str)}


def has_moments_of(law, found):
    # The mistakes in question shift the mean by exp(σ²) or by half a bin, 2 % at least.
    moments = [np.average((1e9 * found.values) ** n, weights=found.weights) for n in (1, 2)]
    return moments == pytest.approx([law.moment(1), law.moment(2)], rel=0.02)


@pytest.mark.parametrize("spacing", [np.linspace, np.geomspace])
@pytest.mark.parametrize("by", ["number", "volume"])
@pytest.mark.parametrize("form", HEADERS)
def test_each_form_is_read_as_its_size_distribution_or_questioned(tmp_path, form, by, spacing):
    """Unaided it is read right or questioned, and with the keys it is read right and silently."""
    rng = np.random.default_rng(list(f"{form} {by} {spacing.__name__}".encode()))
    clear, vague = HEADERS[form][by == "volume"], HEADERS[form][2]
    edges = {"undersize": ["upper"], "oversize": ["lower"]}.get(form, ["lower", "middle", "upper"])
    for count, (header, edge) in enumerate(itertools.product([*clear, *vague, None], edges)):
        law = stats.lognorm(rng.uniform(0.25, 0.5), scale=rng.uniform(100, 900))
        rows = [
            f"{x:.5g},{y:.5g}"
            for x, y in zip(*histogram(rng, form, spacing, law, edge), strict=True)
        ]
        # In place of a header, a preamble of bare numbers.
        above = (
            ["20000", "1.5", "0"] if header is None else [f"Size [nm],{header.format(by.title())}"]
        )
        source = tables.Source(tmp_path / f"{count}.csv")
        source.data.write_text("\n".join(above + rows))
        keys = {} if header in clear else {"weights": "2"}
        if header is None:
            with pytest.raises(InputError, match=r"may be a histogram.*`weights`"):
                tables.sizes(source, column="1", unit="nm")
            keys |= {"column": "1", "unit": "nm"}

        found = tables.sizes(source, **keys)
        doubts = doubts_of(found)
        assert BASIS in doubts or found.by_volume == (by == "volume"), header
        assert doubts & {HEIGHTS, BINS} or has_moments_of(law, found), (header, edge)

        if header not in clear:
            keys |= {"by": by, "heights": "cumulative" if len(edges) == 1 else form}
        found = tables.sizes(source, edge=edge, **keys)
        assert has_moments_of(law, found), (header, edge)
        assert not doubts_of(found), (header, edge)


@pytest.fixture
def read(tmp_path):
    def read(text, **keys):
        (tmp_path / "sizes.csv").write_text(text.replace(" / ", "\n"))
        found = tables.sizes(tables.Source(tmp_path / "sizes.csv"), **keys)
        doubts = [remark.kind for remark in found.remarks if not isinstance(remark, str)]
        return (1e9 * found.values).round(6).tolist(), found.weights.round(6).tolist(), doubts

    return read


@pytest.fixture
def warned(tmp_path):
    """The kinds of warning in the result for particles with these sizes."""

    def warned(text, dimension="length", **keys):
        (tmp_path / "sizes.csv").write_text(text.replace(" / ", "\n"))
        other = "diameter" if dimension == "length" else "thickness"
        particle = {dimension: {"table": tmp_path / "sizes.csv", **keys}, other: "0.2 nm"}
        (case,) = hpcsim.solve(particle, peclet=1e-12).cases
        return [caveat.kind for caveat in case.caveats]

    return warned


def test_the_edges_of_bins_are_found_by_their_numbers(read):
    rows = "100,200,0.1,10 / 200,400,0.3,70 / 400,500,0.3,100"
    text = f"Size class [nm],Size class [nm],q3 [%/nm],Q3 [%] / {rows}"
    assert read(text) == read(text, weights="Q3") == ([150, 300, 450], [10, 60, 30], [])


def test_the_card_settles_the_heights(read):
    text = "Size (nm),y / 100,1 / 200,2 / 400,3 / 500,7"
    keys = {"heights": "share", "by": "number"}
    assert read(text, edge="lower", **keys) == ([150, 300, 450, 550], [1, 2, 3, 7], [])
    assert read(text, edge="upper", **keys) == ([50, 150, 300, 450], [1, 2, 3, 7], [])
    assert read(text, edge="middle", **keys) == ([100, 200, 400, 500], [1, 2, 3, 7], [])
    assert read(text, heights="density", by="number")[1] == [100, 300, 450, 700]
    assert read(text, heights="cumulative", by="number")[:2] == ([50, 150, 300, 450], [1, 1, 1, 4])


def test_a_density_that_is_headed_as_logarithmic_stays_so(read):
    text = "Mid size (nm),dN/dlogD / 100,1 / 200,4 / 300,3"
    assert read(text, heights="density") == read(text) == ([100, 200, 300], [1, 2, 1], [])


def test_rounding_does_not_hide_a_cumulative_sum(read):
    text = "Size (nm),Volume (%) / 100,0 / 200,40 / 300,100.01 / 400,100"
    assert read(text) == ([150, 250], [40, 60.01], [])


def test_a_table_that_lacks_the_weights_is_passed_over(read):
    text = "Bin centre (nm),Mass / 50,1 / 100,3 /  / Percentile,Size (nm),Size (nm) / 10,71,73"
    assert read(text + " / 50,90,95", weights="Mass") == ([50, 100], [1, 3], [])


@pytest.mark.parametrize(
    ("text", "keys", "kind"),
    [
        ("Size (nm),Frequency (%) / 100,25 / 200,75", {}, "histogram's basis assumed"),
        ("Size (nm),p3 / 100,25 / 200,75", {"by": "number"}, "histogram's basis contradicted"),
        ("Size (nm),Count / 1,3 / 2,9 / 3,14 / 4,15", {}, "histogram's heights assumed"),
        ("Size (nm),q3 / 100,3.5 / 200,9 / 500,4", {}, "histogram's heights assumed"),
        ("Size (nm),Q3 (%) / 100,30 / 200,90 / 300,100", {}, "histogram is open-ended"),
        ("Size (nm),Q3 (%) / 100,0 / 200,60 / 300,90", {}, "histogram is open-ended"),
        ("Size (nm),Count / 50-100,4 / 100-150,6 / >150,2", {}, "histogram is open-ended"),
        ("Size (nm),p3,Q3 / 100,25,25 / 200,75,100", {}, "histogram's bins assumed"),
        ("x (nm),Count / 100,2 / 200,7 / 300,", {}, "histogram's bins assumed"),
        ("Max size (nm),Count / 100,2 / 200,7 / 300,3", {}, "histogram's bins assumed"),
        ("Length (nm),Count / 0,0 / 100,7 / 200,3", {}, "histogram's bins assumed"),
        ("Bin,Frequency / 100,2 / 200,7 / 300,3", {"unit": "nm"}, "histogram's bins assumed"),
        ("Size (nm),dV/dD / 100,2 / 200,7 / 300,3 / 900,1", {}, "histogram's widths assumed"),
        ("Size (nm),Count / 50-100,4 / 100-150,6 / More,2", {}, "histogram is open-ended"),
        ("Size (nm),Vol % / 100,80 / 200,45 / 300,9", {}, "histogram's heights assumed"),
        ("Size (nm),Vol % / 100,40 / 200,100 / 400,30", {}, "histogram's heights assumed"),
        ("Size (nm),Vol % / 200,40 / 100,0 / 300,100", {}, "histogram's heights assumed"),
        ("Size (nm),Vol % / 100,4 / 200,9.5 / 400,3 / 800,1", {}, HEIGHTS),
        ("Lower edge (nm),Count / 10,2 / 20,1", {"edge": "upper"}, "histogram's bins contradicted"),
        ("Size (nm),p3 / 10,20 / 20,70 / 40,10", {"heights": "density"}, CONTRADICTED),
        ("Size (nm),dV/dD / 10,2 / 20,7 / 40,1", {"heights": "share"}, CONTRADICTED),
        ("log size (nm),Count / 1,2 / 2,7 / 3,3", {}, "size column has another name"),
        ("Length (nm),Probability / 200,0.2 / 100,0.7 / 300,0.1", {}, "size list assumed"),
        ("Length (nm),Rods / 100,3 / 200,9 / 300,4", {}, "size list assumed"),
        ("Radius (nm) / 100 / 80", {"dimension": "diameter"}, "size column has another name"),
        ("Length (nm) / 120.500 / 310.250", {}, "decimal mark assumed"),
        ("Length (nm);x / 1.200;0,5 / 900;0,25 / 950;1", {}, "thousands separator assumed"),
    ],
)
def test_an_assumption_is_a_warning(warned, text, keys, kind):
    # On bins as wide as these, it always matters which edge the sizes are.
    assert warned(text, **keys) in ([kind], [kind, BINS], [BINS, kind])


@pytest.mark.parametrize("edge", ["lower", "upper"])
def test_coarse_geometric_bins_stand_at_the_geometric_mean_of_their_edges(read, edge):
    law, edges = stats.lognorm(0.6, scale=500), 20 * 2.0 ** np.arange(10)
    rows = zip(edges[:-1] if edge == "lower" else edges[1:], np.diff(law.cdf(edges)), strict=True)
    text = "A: Size (nm),A: Volume fraction" + "".join(f" / {x},{y:.6f}" for x, y in rows)
    sizes, shares, doubts = read(text, edge=edge)
    # Binning a smooth law raises its mean by sinh(h/2)/(h/2), for bins of h = ln 2.
    assert np.average(sizes, weights=shares) == pytest.approx(1.0201 * law.mean(), rel=1e-3)
    assert not doubts


def test_the_edge_is_asked_for_only_where_it_matters(read):
    for step, doubts in ((1.015, []), (1.03, [BINS])):
        rows = "".join(f" / {100 * step**n:.2f},{n % 3 + 1}" for n in range(12))
        assert read("Size (nm),Count" + rows)[2] == doubts
    assert read("Length (nm),Count / 200,2 / 100,7 / 300,1")[2] == []


def stacked(header, second):
    sizes = np.geomspace(100, 800, 8)
    rows = [f"{size:.1f},{1 + n % 3}.5" for n, size in enumerate([*sizes, *second * sizes])]
    return " / ".join([f"Size (nm),{header}", *rows])


@pytest.mark.parametrize("second", [1, 1.1])
def test_two_stacked_histograms_are_not_taken_for_one(read, tmp_path, second):
    with pytest.raises(InputError, match=r"again on line 10.*`where: \{line: \{max: 9\}\}`"):
        read(stacked("dV/dD", second))
    first = tables.sizes(tables.Source(tmp_path / "sizes.csv", where={"line": {"max": 9}}))
    assert len(first.values) == 8
    assert "histograms are stacked" in read(stacked("Frequency", second))[2]
    assert "histograms are stacked" not in read(stacked("Frequency", second), heights="share")[2]
    assert read(stacked("y", second))[2] == ["size list assumed"]


def test_densities_in_several_tables_must_weigh_alike(tmp_path):
    table = "Mid size (nm),dV/dD\n100,{}\n200,{}\n300,{}\n\n"
    (tmp_path / "a.csv").write_text(table.format(0.002, 0.005, 0.003) + table.format(2.001, 5, 3))
    found = tables.sizes(tables.Source(tmp_path / "a.csv", block="all"))
    assert doubts_of(found) == {"histograms of unequal weight"}


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("Size (nm),Undersize / 1,20 / 2,70 / 3,10", {}, "neither only rises.*`heights: share`"),
        ("Size (nm),Q3 (%) / 1,20 / 2,100 / 1,30 / 2,100", {}, "twice.*`where`"),
        ("Size (nm),q2 / 1,20 / 2,70", {"weights": "q2"}, "area or length"),
        ("Size (nm),p0,p3 / 1,80,20 / 2,20,80", {}, "several columns.*`weights`"),
        ("Size (nm),Volume (%) / 100,25% / 200,75%", {}, "holds text, such as '25%'"),
        ("Size (nm),dN/dlogD / 0,5 / 1,0", {}, "line 2.*must be positive"),
        ("Upper edge (nm),dN/dD / 0,5 / 1,0", {}, "no bin with particles"),
        ("Length (nm) / 100 / 80", {"heights": "share"}, "describes a histogram"),
        ("Length (nm) / 100 / 80", {"edge": "lower"}, "`edge` describes a histogram"),
        ("Size (nm),Count / 100,3", {"edge": "lower"}, "two or more bins"),
        ("Size,Count / 100,3 / 200,1", {}, "has no unit.*The columns are 'Size', 'Count'"),
    ],
)
def test_refusals(warned, text, keys, message):
    with pytest.raises(InputError, match=message):
        warned(text, **keys)
