"""Turn a method's moments into the named quantities that a user reads, with their errors.

- `fields`: the table of every field's name, unit and meaning.
- `estimates`: the formulas for viscosities, stresses, alignment and optics, and their errors.
- `light`: what passes between polarisers, and when a mean along a beam fails to give it.
- `results`: applies those formulas to each case and curve of a run.
- `maps`: applies them to each point of a mesh.
- `case_result`: the result of one case, as users get it.
- `averages`: weighted axes, for averages of a user's own.
- `warnings`: reasons not to trust a number that hold for either method.
- `text`: numbers with their errors, as text.
"""
