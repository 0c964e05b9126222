"""The compiled count of orientations, against `Grid.cells`."""

import math

import numpy as np
import pytest

from hpcsim.compiled import native
from hpcsim.compiled.compilation import machine_code
from hpcsim.compiled.processor import host
from hpcsim.model.grid import Grid
from hpcsim.model.jeffery import quaternion_from_euler
from hpcsim.walkers.binning import GROUPS, Counter, CountProgram


def counted(grid, quaternions, firsts, every=1):
    """The two histograms of `quaternions[lane, sample, 4]`."""
    counts, groups = np.zeros(grid.shape, int), np.zeros((*grid.coarse_shape, GROUPS), int)
    kernel = native.load(machine_code(CountProgram("double"), host()))
    trace = np.ascontiguousarray(np.moveaxis(quaternions, 0, -1)[None])
    lanes = np.arange(len(quaternions))[None]
    Counter(grid, counts, groups).add(kernel, trace, np.array([firsts]), every, lanes)
    return counts, groups


def expected(grid, quaternions):
    cells = grid.cells(quaternions).ravel()
    return np.bincount(cells, minlength=math.prod(grid.shape)).reshape(grid.shape)


@pytest.mark.parametrize("size", [(10, 96, 64, 64), (1e5, 8, 3, 1), (1, 1024, 2, 7)])
def test_each_sample_goes_to_its_cell_and_its_group(size):
    grid, random = Grid.for_shape(*size), np.random.default_rng(2)
    quaternions = random.normal(size=(20, 500, 4))
    # Half are within the narrow cells at the peak.
    phi = np.pi / 2 + random.normal(size=(10, 500)) / size[0]
    quaternions[:10] = quaternion_from_euler(phi, *random.uniform(0, 3, (2, 10, 500)))
    counts, groups = counted(grid, quaternions, [0] * 20)
    assert (counts == expected(grid, quaternions)).all()
    coarse = np.zeros(grid.coarse_shape, int)
    cells = np.unravel_index(grid.cells(quaternions[1::GROUPS]), grid.shape)
    np.add.at(coarse, grid.coarse_index(*cells), 1)
    assert (groups[..., 1] == coarse).all()


def test_only_finite_samples_that_are_due_are_counted():
    grid = Grid.for_shape(3, 8, 4, 4)
    quaternions = np.random.default_rng(3).normal(size=(5, 10, 4))
    quaternions[2], quaternions[3, :, 0], quaternions[4] = np.nan, np.inf, 0
    counts, _ = counted(grid, quaternions, [2, 10, 2, 2, 2], every=3)
    assert (counts == expected(grid, quaternions[0, 2::3])).all()


def test_orientations_at_the_poles_are_counted():
    grid, quaternions = Grid.for_shape(3, 8, 3, 5), np.eye(4)[None]
    assert (counted(grid, quaternions, [0])[0] == expected(grid, quaternions)).all()
