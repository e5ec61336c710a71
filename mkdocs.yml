site_name: bucy
site_description: Differentiable nonlinear filtering in continuous time, in JAX.
strict: true

theme:
  name: readthedocs
  navigation_depth: 3

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

exclude_docs: extensions/

hooks:
  - docs/extensions/notebooks.py

# Equations are written as GitHub reads them: between dollar signs, or in a `math` block.
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: arithmatex
          format: !!python/object/apply:pymdownx.arithmatex.arithmatex_fenced_format
            kwds: {mode: generic}

extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-chtml.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            extensions: [docs/extensions/arguments.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options:
              # A module's arguments are its fields, which need not be in an `__init__`.
              warn_unknown_params: false
              warn_missing_types: false

nav:
  - index.md
  - Start:
      - first-fit.md
      - models.md
      - networks.md
      - petab.md
      - stiff.md
      - experiments.md
      - data.md
      - command.md
  - Filter:
      - filters.md
      - linear.md
      - smoothing.md
      - continuous.md
      - switching.md
      - own-filter.md
  - Fit:
      - identification.md
      - predictions.md
      - many-fits.md
      - diagnostics.md
      - design.md
      - jax.md
  - Study:
      - simulation.md
      - monte-carlo.md
      - bounds.md
      - scaling.md
      - gpu.md
  - The papers:
      - papers/basin.md
      - papers/perez.md
      - papers/browne.md
      - papers/saydy.md
  - Reference:
      - theory.md
      - troubleshooting.md
      - precision.md
      - limits.md
      - performance.md
      - kernel.md
      - architecture.md
      - api.md
