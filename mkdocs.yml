site_name: jaxsurrogate
site_description: Evaluate a surrogate marker, and size the next trial on it
use_directory_urls: false
exclude_docs: hooks/
theme:
  name: material
  font: false
  icon:
    logo: material/chart-bell-curve
  features: [navigation.sections, navigation.tabs, navigation.footer, content.code.copy]
extra_css: [style.css]
hooks: [docs/hooks/pages.py, docs/hooks/mathml.py]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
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
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            extensions: [docs/hooks/arguments.py]
            heading_level: 3
            members_order: source
            filters: ["!^_"]
nav:
  - Home: index.md
  - Tutorials:
      - tutorials/1_first_trial.md
      - tutorials/2_variance.md
      - tutorials/3_bandwidth.md
      - tutorials/4_next_trial.md
      - tutorials/5_the_paper.md
      - tutorials/6_tennessee_star.md
      - tutorials/7_two_markers.md
      - tutorials/8_functional.md
      - tutorials/9_colon.md
  - How-to:
      - Read the data:
          - how-to/read-data.md
          - how-to/adam.md
      - Allow for how the trial was run:
          - how-to/censoring.md
          - how-to/missing.md
          - how-to/clusters.md
      - Judge a marker:
          - how-to/what-pte-rests-on.md
          - how-to/transformation.md
          - how-to/comparing.md
          - how-to/several-markers.md
          - how-to/plots.md
      - Combine trials:
          - how-to/meta-analysis.md
          - how-to/published-effects.md
      - Plan the next trial:
          - how-to/design.md
      - Online experiments:
          - how-to/ab-tests.md
      - Study and extend the method:
          - how-to/variance.md
          - how-to/bandwidth.md
          - how-to/simulate.md
          - how-to/extending.md
      - Run it:
          - how-to/accelerators.md
  - Explanation:
      - explanation/faq.md
      - explanation/method.md
      - explanation/estimation.md
      - explanation/designs.md
      - explanation/validation.md
      - explanation/paper.md
      - explanation/benchmarks.md
  - Reference:
      - reference/results.md
      - reference/warnings.md
      - reference/options.md
      - reference/commands.md
      - reference/api.md
      - reference/glossary.md
      - reference/settings.md
      - reference/formats.md
      - reference/architecture.md
      - reference/changelog.md
