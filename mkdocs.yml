site_name: jaxfb
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.tabs, navigation.sections, navigation.footer]
hooks: [docs/theme/notebooks.py]
extra_css: [theme/style.css]
exclude_docs: |
  *.py
  __pycache__/
markdown_extensions:
  - md_in_html
  - pymdownx.snippets:
      check_paths: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            # These have no underscore because other modules of jaxfb call them.
            filters: ["!^_[^_]", "!^(judge|squared_norm)$"]
            docstring_options:
              warnings: false
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Get started:
      - Installation: index.md
      - tutorial.md
  - Gallery:
      - gallery.md
      - notebooks/tour.md
      - notebooks/deconvolution.md
      - notebooks/mri.md
      - notebooks/tuning.md
      - notebooks/sparse_coding.md
      - notebooks/phase_transition.md
      - notebooks/rates.md
      - notebooks/inertia_sweep.md
      - notebooks/unrolled.md
  - How to:
      - Fit:
          - models.md
          - choosing-lambda.md
          - imaging.md
          - exact-recovery.md
      - Scale up:
          - sweeps.md
          - sharding.md
          - benchmarking.md
      - Learn through a solver:
          - layers.md
          - derivatives.md
          - optax.md
      - Move from another library:
          - estimators.md
          - jaxopt.md
      - Extend:
          - new-loss.md
          - new-regularizer.md
  - How it works:
      - how-it-works.md
      - algorithm.md
      - analysis.md
      - paper.md
      - architecture.md
  - Reference:
      - solving.md
      - operators.md
      - precision.md
      - errors.md
      - performance.md
      - compilation.md
      - accelerators.md
      - gpu-speed.md
      - api.md
