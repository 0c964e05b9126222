# `make docs` builds the manual in build/site. Nothing is fetched, in building it or reading it.
# Browsers allow the search only on pages that are served, as by `mkdocs serve`.
site_name: hpcsim
site_description: Orientation and rheology of Brownian particles in flow
site_dir: build/site
strict: true
use_directory_urls: false

nav:
  - Overview: index.md
  - Tutorials:
      - tutorials/paper.md
      - tutorials/fit.md
      - tutorials/patterns.md
      - tutorials/mesh.md
      - tutorials/theory.md
  - Guide:
      - guide/problem.md
      - guide/samples.md
      - guide/protocols.md
      - guide/meshes.md
      - guide/light.md
      - guide/scattering.md
      - guide/results.md
      - guide/fitting.md
      - guide/fitting-patterns.md
      - guide/pitfalls.md
      - guide/cluster.md
  - Reference:
      - reference/commands.md
      - reference/card.md
      - reference/fields.md
      - reference/data-files.md
      - reference/gradient-tables.md
      - reference/figures.md
      - reference/api.md
      - reference/noise-free.md
      - reference/python.md
      - reference/file-format.md
  - Notes on the numerics:
      - numerics/theory.md
      - numerics/shapes.md
      - numerics/walkers.md
      - numerics/solver.md
      - numerics/transient.md
      - numerics/samples.md
      - numerics/validation.md
      - numerics/performance.md
  - development.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra:
  generator: false
extra_css: [site/style.css]

hooks: [docs/site/equations.py]
exclude_docs: |
  site/*.py
  __pycache__/

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The anchors that GitHub gives, so that links work in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_source: false
