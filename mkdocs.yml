site_name: krillfit
site_description: Fit Antarctic krill–predator models to data, and test catch strategies
use_directory_urls: false  # so that the built site also works from a disk
strict: true
exclude_docs: "*.py"
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            separate_signature: true
            merge_init_into_class: true
            docstring_options: { warn_missing_types: false }
nav:
  - Start here:
      - index.md
      - tutorial.md
      - glossary.md
      - from-admb-or-tmb.md
  - How to:
      - data.md
      - own-model.md
      - random-effects.md
      - posterior.md
      - diagnostics.md
      - projection.md
      - strategies.md
      - export.md
      - paper.md
      - python.md
      - scaling.md
      - my-fit-failed.md
  - Models:
      - smom.md
      - smom-2025.md
      - mori-butterworth.md
      - foosa.md
      - krill-ages.md
      - earlier-models.md
  - Reference:
      - commands.md
      - api.md
      - results.md
      - methods.md
      - benchmarks.md
      - upgrading.md
      - developing.md
