"""The particles that a case is made of."""

from hpcsim.physics.quadrature import Fineness, Rule, rule_for
from hpcsim.study import Case, Component

_FIXED = Fineness(accuracy=3e-2, negligible=2e-4)
_FIXED_DISCOUNT = 0.1


def components_of(case: Case) -> list[Component]:
    """A fixed rule of few particles, good to about 10⁻³. It depends on the sample alone."""
    if case.sample is None:
        return [Component(case)]
    return components_by(rule_for(case.sample, _FIXED), case, _FIXED_DISCOUNT)


def components_by(rule: Rule, case: Case, discount: float) -> list[Component]:
    """`discount` is the share of the coarse rule's error that is counted against the full rule."""
    coarse_weights = rule.weights + discount * (rule.coarse_weights - rule.weights)
    nodes = zip(
        rule.semi_axes.tolist(), rule.weights.tolist(), coarse_weights.tolist(), strict=True
    )
    return [
        Component(case.component((a, b, c)), weight, coarse, (a, b, c))
        for (a, b, c), weight, coarse in nodes
    ]
