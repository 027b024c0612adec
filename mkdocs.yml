site_name: mljax
theme:
  name: readthedocs
  highlightjs: false
extra_css:
  - style.css
nav:
  - index.md
  - For electrophysiologists:
      - Tutorial: tutorial.md
      - recordings.md
      - prediction.md
      - clamp.md
      - compare.md
      - populations.md
      - inputs.md
      - models.md
      - published.md
      - adaptive.md
      - limits.md
  - For statisticians:
      - studies.md
      - method.md
      - reproduction.md
      - benchmarks.md
  - reference.md
  - api.md
  - development.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
