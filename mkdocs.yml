site_name: gee2jax
site_description: Treatment effects and intraclass correlations in cluster randomized trials
use_directory_urls: false

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

extra_css: [style.css]

nav:
  - A first analysis: index.md
  - Describing the trial: trial.md
  - A report for a journal: manuscript.md
  - Analyses:
      - Choosing the analysis: choosing.md
      - Levels, periods and counts: levels.md
      - Missing data: missing.md
      - Repeated measures and dropout: dropout.md
      - A stepped wedge: wedge.md
      - Randomization tests: randomization.md
      - Many outcomes at once: many.md
      - Reliability: reliability.md
      - Recurrent events: recurrent.md
      - Planning and simulating: planning.md
      - Your own functions and learned models: extending.md
      - JAX pipelines and scale: pipelines.md
  - Reference:
      - Data, errors and limits: errors.md
      - Use from R: r.md
      - From R, SAS, Stata and statsmodels: moving.md
      - Methods: methods.md
      - Simulations: simulations.md
      - Speed: speed.md
      - API: api.md
  - For maintainers:
      - Architecture: architecture.md
      - Internals: internals.md

markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

validation:
  anchors: warn
  omitted_files: warn
