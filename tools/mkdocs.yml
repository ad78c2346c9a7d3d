# `make docs` builds the manual from this file.
site_name: sisams_tf
docs_dir: ../docs
site_dir: ../site
use_directory_urls: false # so that the pages can be opened from the disk
strict: true
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from a third party
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
nav:
  - index.md
  - tutorial.md
  - method.md
  - How to:
      - how_to/write_a_game.md
      - how_to/constraints.md
      - how_to/discrete.md
      - how_to/black_boxes.md
      - how_to/densities.md
      - how_to/prove.md
      - how_to/evaluate.md
      - how_to/parameters.md
      - how_to/design.md
      - how_to/stages.md
      - how_to/private_types.md
      - how_to/runs.md
      - how_to/serve.md
      - how_to/devices.md
      - how_to/keras.md
  - Reference:
      - reference/python.md
      - reference/configuration.md
      - reference/errors.md
      - reference/files.md
      - reference/tracing.md
  - Evidence:
      - benchmarks.md
      - checks.md
      - paper.md
  - architecture.md
