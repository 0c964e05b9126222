"""The pages that explain the model: their examples run, and their equations are the code's."""

import re

import numpy as np
import pytest
from launching import ROOT
from scipy.integrate import quad

from hpcsim.model.shapes import ellipsoid


@pytest.mark.validation
def test_the_example_of_the_noise_free_tools_does_what_it_says():
    page = (ROOT / "docs/reference/noise-free.md").read_text()
    (example,) = re.findall(r"```python\n(.*?)```", page, re.S)
    exec(example, names := {})
    assert names["found"].chaotic.tolist() == [False, True]
    assert names["x"].shape == names["y"].shape == (2, 1500)


def test_the_coefficients_as_the_theory_page_writes_them_are_those_in_use():
    shape = ellipsoid(4, 1.5)
    a2 = shape.ellipses[[2, 0, 1], 0]
    cycles = [(0, 1, 2), (1, 2, 0), (2, 0, 1)]

    def integral(axes, power=0):
        def integrand(x):
            return x**power * np.sqrt(a2.prod() / (a2 + x).prod()) / (a2[axes] + x).prod()

        return quad(integrand, 0, np.inf, epsabs=1e-12)[0]

    alpha = [integral([i]) for i in range(3)]
    gamma = np.array([integral([j, k], power=1) for _, j, k in cycles])
    for i, j, k in cycles:
        pair = a2[j] + a2[k]
        resistance = 4 * pair / (a2[j] * alpha[j] + a2[k] * alpha[k])
        assert shape.resistance[i] == pytest.approx(resistance)
        assert shape.shear_stresslet[i] == pytest.approx(4 / (pair * integral([j, k])))
    assert shape.normal_stresslet == pytest.approx(4 * gamma / (3 * gamma @ np.roll(gamma, 1)))


def test_the_source_files_and_pages_that_the_manual_and_the_package_name_exist():
    missing = []
    for path in [*ROOT.glob("docs/**/*.md"), *ROOT.glob("hpcsim/**/*.py")]:
        for name in re.findall(r"\b(?:\w+/)+[\w-]+\.(?:py|md)\b", path.read_text(encoding="utf-8")):
            folders = ROOT, ROOT / "hpcsim", ROOT / "docs", path.parent
            if not any((folder / name).exists() for folder in folders):
                missing.append(f"{name} in {path.relative_to(ROOT)}")
    assert not missing
