import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hpcsim.model.flow import NAMED_GRADIENTS, SHEAR, Flow
from hpcsim.model.timescales import turning_rates


@pytest.mark.parametrize("rate", [1, -1, 2.5, 1e-200])
def test_simple_shear_stays_so_when_reversed_scaled_or_turned(rate):
    turn = Rotation.from_rotvec([0.4, -0.9, 0.6]).as_matrix()
    upright = Flow.from_gradient(rate * SHEAR.gradient)
    turned = Flow.from_gradient(turn @ upright.gradient @ turn.T)
    assert upright.is_simple_shear and turned.is_simple_shear
    assert (upright.xy_shear_rate, turned.xy_shear_rate) == (rate, 0)


@pytest.mark.parametrize(
    "gradient",
    [*list(NAMED_GRADIENTS.values())[1:], np.eye(3, k=1), [[0, 1, 0], [1e-6, 0, 0], [0] * 3]],
)
def test_other_flows_are_not_simple_shear(gradient):
    flow = Flow.from_gradient(gradient)
    assert not flow.is_simple_shear and not flow.xy_shear_rate


@pytest.mark.parametrize(("rate", "measure"), [(1, "Σxy"), (-1, "−Σxy"), (4, "Σxy / 4")])
def test_the_stated_viscosity_is_the_total(rate, measure):
    flow = Flow.from_gradient(rate * SHEAR.gradient)
    assert flow.viscosity_definition.startswith(f"eta_total = {measure} is the viscosity")
    assert flow.viscosity(2 * SHEAR.strain) == pytest.approx(1 / rate)


def test_turning_rates_agree_with_lapack_at_double_eigenvalues_too():
    generator = np.random.default_rng(0)
    sizes = np.geomspace(1e-16, 10, 300)[:, None, None]
    named = np.array([Flow.named(name).gradient for name in NAMED_GRADIENTS])
    nudged = named[:, None] + sizes * generator.normal(size=(300, 3, 3))
    gradients = np.concatenate([named[:, None], nudged], axis=1)
    strains = (gradients + gradients.swapaxes(-1, -2)) / 2
    spread = np.ptp(np.linalg.eigvalsh(strains), axis=-1)
    spin = np.linalg.norm(gradients - strains, axis=(-2, -1)) / np.sqrt(2)
    expected = np.maximum(spread, spin + spread / 2)
    np.testing.assert_allclose(turning_rates(gradients), expected, rtol=1e-14)
    assert turning_rates(1e-200 * Flow.named("planar-extension").gradient) * 1e200 == pytest.approx(
        2
    )
