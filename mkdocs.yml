site_name: jaxsurrogate
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            filters: ["!^_"]
nav:
  - index.md
  - Analysing a trial:
      - data.md
      - results.md
      - options.md
      - transformation.md
      - design.md
      - comparing.md
      - censoring.md
      - plots.md
  - Research:
      - method.md
      - variance.md
      - bandwidth.md
      - simulation.md
      - extending.md
      - accelerators.md
  - Evidence:
      - validation.md
      - paper.md
      - benchmarks.md
  - Reference:
      - api.md
      - commands.md
      - from-r.md
      - architecture.md
