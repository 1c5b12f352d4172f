# Zensical builds the site, and reads MkDocs's format.
site_name: jqn
site_description: Quasi-Newton optimizers in pure-functional JAX
site_dir: build/site

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

nav:
  - index.md
  - tutorial.md
  - Guides:
      - success.md
      - fitting.md
      - inference.md
      - batches.md
      - search.md
      - bounds.md
      - constraints.md
      - derivatives.md
      - ml.md
      - resuming.md
      - recipes.md
      - troubleshooting.md
  - Reference:
      - api.md
      - reference.md
      - methods.md
      - benchmarks.md
      - moving.md
      - upgrading.md
  - Development:
      - extending.md
      - architecture.md
      - contributing.md

validation:
  omitted_files: warn
  anchors: warn

exclude_docs: "*.py"

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_source: false
            show_bases: false
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
