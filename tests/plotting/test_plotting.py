"""Figures of made-up results: what is drawn must be the data, and what is doubtful must look it."""

import math
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm
from matplotlib.contour import ContourSet
from matplotlib.text import Text
from references import SINGLE_PARTICLE, steady_row

from hpcsim import CaseResult, InputError, Result
from hpcsim.model.flow import Flow
from hpcsim.model.grid import UNIFORM_DENSITY, Distribution, Grid
from hpcsim.plotting import KINDS, draw, save
from hpcsim.plotting.style import Sheet


def made_up_eta(lam, kappa, peclet):
    return 2.5 + 0.1 * lam / kappa + 1 / (1 + peclet)


def quantities(eta, error, brownian=0.0):
    eta = np.asarray(eta, dtype=float)
    values = {"eta": eta, "eta_total": eta + brownian, "n1": eta / 10, "n2": -eta / 100}
    values["n3n3"] = eta[..., None, None] * np.arange(9).reshape(3, 3) / 50
    return values | {f"{name}_err": np.full_like(value, error) for name, value in values.items()}


def case(lam=10, kappa=2, peclet=100, shift=0.0, error=0.01, brownian=0.0, fields=None, **recorded):
    common = {"lambda": lam, "kappa": kappa, "peclet": peclet, "burn_in": 2.0, "warnings": []}
    estimates = quantities(made_up_eta(lam, kappa, peclet) + shift, error, brownian)
    return CaseResult(common | estimates | (fields or {}), **recorded)


def result(cases, method="walkers", complete=True, flow="shear"):
    return Result(method, complete, flow, Flow.named(flow).gradient, "", tuple(cases))


def sweep(lambdas=(10,), kappas=(2,), peclets=(100,), **options):
    return [case(lam, k, pe, **options) for lam in lambdas for k in kappas for pe in peclets]


def history(count=20):
    time = np.linspace(0, 10, count)
    return {"time": time} | quantities(3 + np.exp(-time), 0.05, 0.25)


def texts(figure):
    return " ".join(" ".join(text.get_text().split()) for text in figure.findobj(Text))


def lines(axes, marker):
    return [line for line in axes.lines if line.get_marker() == marker]


def test_kappa_shows_values_errors_and_limits():
    (axes,) = draw([result(sweep(kappas=(1, 2, 10)))], "kappa")["kappa"].axes
    expected = np.array([made_up_eta(10, kappa, 100) for kappa in (1, 2, 10)])
    ((points, _, (bars,)),) = axes.containers
    np.testing.assert_allclose(points.get_xydata(), np.column_stack([[1, 2, 10], expected]))
    ends = np.array(bars.get_segments())[..., 1]
    np.testing.assert_allclose(ends, expected[:, None] + [-0.01, 0.01])
    limits = [[kappa, steady_row(10, kappa, 3000)["eta"]] for kappa in (1, 10)]
    np.testing.assert_allclose(lines(axes, "*")[0].get_xydata(), limits, rtol=1e-4)


def test_shear_limits_stay_out_of_other_flows():
    cases = sweep(kappas=(1, 2))
    figures = draw([result(cases), result(cases, flow="planar-extension")], "kappa")
    stars = {name: len(lines(figure.axes[0], "*")) for name, figure in figures.items()}
    assert stars == {"kappa-shear": 1, "kappa-planar-extension": 0}


def test_an_unconverged_value_is_a_cross_off_the_line():
    cases = [case(kappa=kappa, fields={"converged": kappa != 2}) for kappa in (1, 2, 3)]
    figure = draw([result(cases, "solver")], "kappa")["kappa"]
    (axes,) = figure.axes
    assert np.isnan(axes.containers[0][0].get_ydata().astype(float)).tolist() == [
        False,
        True,
        False,
    ]
    np.testing.assert_allclose(lines(axes, "x")[0].get_xydata(), [[2, made_up_eta(10, 2, 100)]])
    assert "not converged" in texts(figure)


def test_a_case_without_an_estimate_leaves_a_gap():
    cases = [case(kappa=kappa, shift=math.nan if kappa == 2 else 0) for kappa in (1, 2, 3)]
    figure = draw([result(cases, "solver")], "kappa")["kappa"]
    drawn = figure.axes[0].containers[0][0].get_ydata().astype(float)
    assert np.isnan(drawn).tolist() == [False, True, False]
    assert "No estimate for 1 of 3" in texts(figure)


def test_two_runs_of_the_same_cases_look_different():
    cases = sweep(kappas=(1, 2))
    (axes,) = draw([result(cases), result(cases)], "kappa")["kappa"].axes
    assert len({points.get_fillstyle() for points, _, _ in axes.containers}) == 2


def test_flow_curve_in_both_units_leaves_out_infinite_peclet():
    cases = [
        case(
            peclet=pe,
            brownian=0.25,
            fields={"shear_rate": 7 * pe, "suspension_viscosity": 1e-3 + 1e-5 / pe},
        )
        for pe in (1, 10, math.inf)
    ]
    figures = draw([result(cases)], "flow-curve")
    figures["by-peclet"] = draw([result(cases)], "flow-curve", against="peclet")["flow-curve"]
    drawn = {name: figure.axes[0].containers[0][0].get_xydata() for name, figure in figures.items()}
    totals = [[pe, made_up_eta(10, 2, pe) + 0.25] for pe in (1, 10)]
    np.testing.assert_allclose(drawn["by-peclet"], totals)
    np.testing.assert_allclose(drawn["flow-curve"], np.multiply(totals, [7, 1]))
    np.testing.assert_allclose(drawn["flow-curve-si"], [[7, 1.01e-3], [70, 1.001e-3]])
    assert "∞ is not shown" in texts(figures["flow-curve"])


def test_shape_map_puts_each_value_in_the_cell_of_its_shape():
    shapes = [(lam, kappa) for lam in (2, 4, 8) for kappa in np.linspace(1, lam, 3)]
    cases = [case(*shape, fields={"converged": shape != (4, 2.5)}) for shape in shapes]
    axes = draw([result(cases, "solver")], "shape-map")["shape-map"].axes[0]
    cells = [
        (mesh.get_coordinates()[row : row + 2], value)
        for mesh in axes.findobj(QuadMesh)
        for row, value in enumerate(mesh.get_array().filled(np.nan).ravel())
    ]
    for shape, (corners, value) in zip(shapes, cells, strict=True):
        assert (corners[0, 0] <= shape).all() and (shape <= corners[1, 1]).all()
        expected = math.nan if shape == (4, 2.5) else made_up_eta(*shape, 100)
        assert value == pytest.approx(expected, nan_ok=True)


def test_compare_scores_only_shared_converged_cases():
    walkers = result(sweep(kappas=(1, 2, 3), shift=0.1, error=0.04))
    solved = [case(kappa=k, error=0.03, fields={"converged": k != 3}) for k in (2, 3, 4)]
    figure = draw([walkers, result(solved, "solver")], "compare")["compare"]
    (scores,) = (axes for axes in figure.axes if axes.get_ylabel().startswith("z"))
    np.testing.assert_allclose(lines(scores, "o")[0].get_ydata(), [2, np.nan])


def test_compare_scores_a_second_run_against_the_first():
    first = result(sweep(kappas=(1, 2), error=0.03))
    second = result(sweep(kappas=(2, 3), shift=0.1, error=0.04))
    figure = draw([first, second], "compare", labels=["usual", "halved"])["compare"]
    (scores,) = (axes for axes in figure.axes if axes.get_ylabel().startswith("z"))
    np.testing.assert_allclose(lines(scores, "o")[0].get_ydata(), [2])
    assert "usual" in texts(figure) and "solver" not in texts(figure)


def shapes_with(n1, lambdas=(2, 4, 6, 8)):
    shapes = [(lam, kappa) for lam in lambdas for kappa in np.linspace(1, lam, 4)]
    cases = [case(*shape, fields={"n1": n1(*shape), "n1_err": 0.0}) for shape in shapes]
    return result(cases, "solver")


def test_a_field_over_both_ratios_is_a_map_whose_contours_have_their_values():
    axes = draw([shapes_with(lambda lam, kappa: lam - 2 * kappa)], "n1")["n1"].axes[0]
    assert not axes.containers
    (contours,) = axes.findobj(ContourSet)
    assert 0 in contours.levels and len(contours.levels) > 3
    for level, path in zip(contours.levels, contours.get_paths(), strict=True):
        np.testing.assert_allclose(path.vertices @ [1, -2], level, atol=1e-9)


@pytest.mark.parametrize("constant", [0.0, -2.5])
def test_a_constant_field_has_no_contours(constant):
    axes = draw([shapes_with(lambda lam, _: constant + 1e-16 * lam)], "n1")["n1"].axes[0]
    assert axes.findobj(QuadMesh) and not axes.findobj(ContourSet)


def test_rods_and_disks_are_two_lines_against_lambda():
    cases = [case(lam, kappa) for lam in (2, 4, 8) for kappa in (1, lam)]
    figure = draw([result(cases, "solver")], "n1")["n1"]
    rods, disks = (line.get_xydata() for line, _, _ in figure.axes[0].containers)
    np.testing.assert_allclose(rods, [[lam, made_up_eta(lam, 1, 100) / 10] for lam in (2, 4, 8)])
    np.testing.assert_allclose(disks, [[lam, made_up_eta(1, 1, 100) / 10] for lam in (2, 4, 8)])
    assert "κ = λ" in texts(figure)


@pytest.mark.parametrize(("size", "scale"), [(1, "log"), (-1, "symlog"), (1e-19, "linear")])
def test_values_that_span_decades_get_a_logarithmic_axis_unless_they_are_rounding(size, scale):
    cases = [case(peclet=pe, fields={"n1": size * pe, "n1_err": 0.0}) for pe in (1, 10, 1000)]
    assert draw([result(cases, "solver")], "n1")["n1"].axes[0].get_yscale() == scale


def test_a_bare_figure_keeps_its_legend_and_its_alarm_and_logs_the_rest(caplog):
    caplog.set_level("INFO", "hpcsim")
    stopped = result(sweep(kappas=(1, 2)), complete=False)
    shown = texts(stopped.plot("kappa", bare=True)["kappa"])
    assert "rod and disk" in shown and "UNFINISHED" in shown
    for text in ("λ = 10", "Pe = 100", "Bars are"):
        assert text in caplog.text and text not in shown


def test_histories_draw_their_series():
    series = history()
    paths = {"time": series["time"], "axes": np.random.default_rng(1).random((2, 20, 3, 3))}
    recorded = case(startup=series, blocks=history(5), running=series, trajectories=paths)
    figures = draw([result([recorded])])
    assert list(figures) == ["startup", "trajectories", "convergence"]
    for drawn, expected in (
        (figures["startup"].axes[0].lines[0], series["eta_total"]),
        (figures["startup"].axes[3].lines[0], series["n3n3"][:, 0, 1]),
        (figures["convergence"].axes[0].lines[1], series["eta"]),
        (figures["trajectories"].axes[0].lines[1], paths["axes"][0, :, 2, 1]),
    ):
        np.testing.assert_array_equal(drawn.get_ydata(), expected)


def peaked_distribution():
    grid = Grid.for_shape(10, 8, 8, 6)
    density = np.full(grid.shape, UNIFORM_DENSITY)
    density[np.argmin(abs(grid.phi - 3 * np.pi / 4)), 7, 1] = 5
    return Distribution(grid, density)


def test_sections_place_the_density_and_own_up_to_no_convergence():
    solved = case(fields={"converged": False}, distribution=peaked_distribution())
    (figure,) = draw([result([solved], "solver", flow="planar-extension")], "sections").values()
    images = [axes.images[0] for axes in figure.axes if axes.images]
    assert len(images) == 12
    assert [image.get_array().max() == 5 for image in images[::3]] == [False, True, False, False]
    assert images[3].get_array()[7, 1] == 5 and images[3].origin == "lower"
    assert isinstance(images[3].norm, LogNorm)
    np.testing.assert_allclose(images[5].get_array(), images[3].get_array() * images[4].get_array())
    assert "NOT CONVERGED" in figure.get_suptitle()


@pytest.mark.validation
def test_orbits_shade_where_they_are_unstable():
    (axes,) = draw([result(sweep())], "orbits")["orbits"].axes
    (row,) = (row for row in SINGLE_PARTICLE if (row["lambda"], row["kappa"]) == (10, 2))
    for name, dashes in (("P1", "-."), ("P2", "-"), ("P3", "--")):
        (curve,) = (
            line
            for line in axes.lines
            if (line.get_linestyle(), line.get_color()) == (dashes, "black")
        )
        assert np.interp(2, *curve.get_data()) == pytest.approx(
            row["orbits"][name]["eta"], rel=1e-3
        )
    on_p1, on_p3 = (line.get_xdata() for line in axes.lines if line.get_linewidth() > 3)
    assert on_p1.min() < 2 < on_p1.max() < on_p3.min() < 5 < on_p3.max()


@pytest.mark.parametrize(
    ("cases", "first"),
    [
        (sweep(kappas=(1, 2, 5), peclets=(10, 20)), "kappa"),
        (sweep(kappas=(1, 2), peclets=(1, 10, 100)), "flow-curve"),
        (sweep(lambdas=(3, 4, 5), kappas=(1, 2)), "shape-map"),
        (sweep(), "cases"),
        (sweep(kappas=(1, 2), shift=math.nan), "cases"),
    ],
)
def test_the_most_apt_kind_comes_first(cases, first):
    assert next(iter(draw([result(cases)]))) == first


@pytest.mark.parametrize(
    ("kind", "remedy"),
    [
        ("kappa", "particle.kappa"),
        ("flow-curve", "peclet"),
        ("shape-map", "particle.lambda"),
        ("convergence", "walkers"),
        ("compare", "solve"),
        ("startup", "`startup`"),
        ("trajectories", "`trajectories`"),
        ("sections", "distribution: true"),
        ("orbits", "flow: shear"),
        ("torus", "flow: shear"),
        ("pie", KINDS[0]),
    ],
)
def test_a_kind_without_its_data_names_the_remedy(kind, remedy):
    with pytest.raises(InputError, match=remedy):
        draw([result(sweep(), "solver", flow="uniaxial-extension")], kind)


@pytest.mark.parametrize("complete", [True, False])
def test_an_unfinished_run_says_so(complete):
    (figure,) = draw([result(sweep(error=math.nan), complete=complete)]).values()
    assert ("UNFINISHED" in texts(figure)) != complete
    assert "no error estimate" in texts(figure)


def test_a_large_sweep_is_thinned_openly():
    cases = sweep(lambdas=(5, 6), kappas=(1, 2), peclets=range(1, 41))
    figure = draw([result(cases)], "kappa")["kappa"]
    assert len(figure.axes[0].containers) == 7
    assert "7 of 40 series" in texts(figure)


def test_save_keeps_dots_in_the_stem_and_changes_no_setting(tmp_path):
    before = dict(matplotlib.rcParams)
    sheet = Sheet()
    sheet.panels(1, size=(1, 1))[0].set_axis_off()
    pdf, png = save(sheet.finish(title="λ"), tmp_path / "new" / "pe0.5")
    assert (pdf.name, png.name) == ("pe0.5.pdf", "pe0.5.png")
    assert pdf.read_bytes().startswith(b"%PDF") and png.read_bytes().startswith(b"\x89PNG")
    assert dict(matplotlib.rcParams) == before


@pytest.mark.validation
def test_pyplot_is_never_imported():
    code = (
        "import sys, hpcsim, hpcsim.plotting.sections;"
        "hpcsim.solve(hpcsim.Particle(2), peclet=1).plot()._repr_html_();"
        "sys.exit('matplotlib.pyplot' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
