site_name: jaxnsts
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
exclude_docs: "*.py"
hooks: [docs/generated.py]
markdown_extensions:
  - toc:
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            docstring_section_style: list
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            filters: ["!^_"]
            members_order: source
nav:
  - index.md
  - choosing.md
  - Using it: [api.md, models.md, cautions.md, monitoring.md, cli.md, files.md]
  - reference.md
  - Methods:
      - methods/stability.md
      - methods/steps.md
      - methods/breaks.md
      - methods/constraints.md
      - methods/single-series.md
      - methods/smooth-change.md
      - papers.md
  - Validation:
      - validation.md
      - validation/changes.md
      - validation/alarms.md
      - validation/breaks.md
      - validation/cautions.md
      - validation/models.md
      - validation/monitoring.md
      - validation/defaults.md
      - validation/constraints.md
      - validation/regressors.md
      - validation/quantiles.md
      - validation/volatility.md
      - validation/grid.md
      - validation/glance.md
      - validation/long.md
      - validation/score.md
      - validation/peers.md
      - validation/wu_zhou.md
      - validation/zhou.md
      - validation/sun_zhou.md
      - validation/li_series.md
      - validation/li_tvarx.md
      - validation/kapetanios.md
  - benchmarks.md
  - architecture.md
