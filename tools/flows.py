"""Two velocity gradients without a name on cards, which the studies and the timings share."""

# A flow with no symmetry, in which every component of the gradient counts.
SKEW = [[0.3, 0.9, -0.2], [0.1, -0.5, 0.4], [-0.3, 0.2, 0.2]]
# A planar flow with closed streamlines, between shear and rotation.
ELLIPTIC = [[0, 1, 0], [-0.3, 0, 0], [0, 0, 0]]
