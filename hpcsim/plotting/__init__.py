"""Draw figures of results.

They are made without pyplot, so no backend or global setting is touched.

- `kinds`: `draw`, which chooses the kinds of figure that suit some results.
- `data`: the cases of several results as one list, and the words that tell them apart.
- `style`: what all figures share, such as panels, colours, scales and the legend.
- `curves`: values against a rate, a frequency or a shape, and two results compared.
- `shape_map`: a field over λ and κ, with contours.
- `histories`: curves against time, convergence and single trajectories.
- `distributions`: distributions over projected angles and over sizes.
- `sections`: the paper's figures of orientation space and of the periodic orbits.
- `maps`: a field over the plane of many paths.
- `fits`: measurements with their fit.
"""

from hpcsim.plotting.kinds import KINDS, draw
from hpcsim.plotting.style import Figures, image, rendered, save, svg

__all__ = ["KINDS", "Figures", "draw", "image", "rendered", "save", "svg"]
