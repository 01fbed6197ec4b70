site_name: vkoga2l
strict: true
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/typesetting.py]
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
theme:
  name: material
  font: false  # The site loads nothing from elsewhere.
  features: [navigation.sections, navigation.footer, content.code.copy]
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: null
            extensions: [docs/typesetting.py]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            filters: ["!^_"]
nav:
  - index.md
  - Guide:
      - guide/train.md
      - guide/sweep.md
      - guide/extend.md
      - guide/table.md
      - guide/solver.md
      - guide/tolerances.md
      - guide/calibrate.md
      - guide/hand-over.md
  - Reference:
      - reference/commands.md
      - reference/python.md
      - reference/configuration.md
      - reference/training.md
      - reference/tables.md
      - reference/study.md
      - reference/exports.md
      - reference/method.md
      - reference/formats.md
      - reference/glossary.md
  - Evidence:
      - benchmarks.md
      - paper.md
  - architecture.md
