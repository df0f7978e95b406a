site_name: himce-bids
site_description: Multiple imputation of missing voxels
use_directory_urls: false
exclude_docs: "*.py\n__pycache__/"
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: {docstring_style: numpy, heading_level: 2, show_root_heading: true, show_source: false, separate_signature: true}
markdown_extensions: [tables, pymdownx.superfences, {toc: {permalink: true}}]
not_in_nav: "examples/*\nLICENSE.md"
nav:
  - Home: index.md
  - Start:
      - tutorial.md
      - surfaces.md
      - connectomes.md
      - tables.md
      - visits.md
      - gallery.md
      - validity.md
  - Use:
      - inputs.md
      - packages.md
      - outputs.md
      - group.md
      - clusters.md
      - python.md
  - Reference:
      - commands.md
      - api.md
      - methods.md
      - benchmarks.md
      - glossary.md
      - CHANGELOG.md
  - Develop:
      - CONTRIBUTING.md
      - architecture.md
