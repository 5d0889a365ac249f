site_name: xdef
theme: readthedocs
nav:
  - index.md
  - forecasts.md
  - verification.md
  - stations.md
  - products.md
  - figures.md
  - data.md
  - catalogs.md
  - training.md
  - forecasters.md
  - adapters.md
  - earth2studio.md
  - models.md
  - method.md
  - skill.md
  - performance.md
  - pitfalls.md
  - upgrading.md
  - api.md
  - commands.md
  - formats.md
  - architecture.md
hooks: [tools/command_reference.py]
validation:
  anchors: warn
markdown_extensions: [tables]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
            separate_signature: true
