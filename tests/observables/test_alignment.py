"""The closed forms for the alignment, against LAPACK and against calculus."""

import numpy as np
from scipy.spatial.transform import Rotation

from hpcsim.model.jeffery import pack, unpack
from hpcsim.observables import estimates


def test_the_order_parameter_keeps_its_digits_at_double_roots_and_at_any_size():
    gaps = np.array([0, 1e-12, 1e-8, 1e-4, 0.01, 0.1, 0.3, 1, 2, 3 - 1e-9, 3])
    eigenvalues = np.column_stack([np.ones_like(gaps), 1 - gaps / 2, gaps / 2 - 2])
    turns = Rotation.random(len(gaps), np.random.default_rng(1)).as_matrix()
    tensors = pack(turns * eigenvalues[:, None] @ turns.swapaxes(1, 2))
    for size in (0.1, 1e-200):
        np.testing.assert_allclose(
            estimates.alignment_values(size * tensors, "z")[0], 1.5 * size, rtol=1e-13
        )


def test_errors_are_the_linearised_ones_far_from_isotropy():
    tensor = np.array([[0.3, -0.1, -0.2, 0.02, 0.05, 0.1]])
    deviations = 1e-7 * np.random.default_rng(2).standard_normal((3, 1, 6))
    deviations[..., 2] = -deviations[..., 0] - deviations[..., 1]
    director = np.linalg.eigh(unpack(tensor[0]))[1][:, -1]
    order = np.linalg.norm(1.5 * director @ unpack(deviations[:, 0]) @ director)
    found = estimates.alignment_errors(tensor, deviations, "y")
    np.testing.assert_allclose(found[0], order, rtol=1e-5)
