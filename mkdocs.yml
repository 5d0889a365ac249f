site_name: xdef
site_description: Calibrated ensembles from deterministic neural weather models, in xarray
# Plain file names let the built site be read from a disk, with no server.
use_directory_urls: false

theme:
  name: material
  font: false  # web fonts would be fetched from the network
  icon:
    logo: material/weather-partly-cloudy
  palette:
    primary: blue grey
    accent: deep orange
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
extra_css: [manual.css]

nav:
  - Home: index.md
  - Getting started:
      - getting-started/installation.md
      - getting-started/first-forecast.md
      - Tutorials:
          - tutorials/1-first-ensemble.md
          - tutorials/2-guidance-and-walks.md
          - tutorials/3-verification.md
          - tutorials/4-training.md
          - tutorials/5-your-own-forecaster.md
          - tutorials/6-large-ensembles.md
          - tutorials/7-questions.md
      - models.md
      - upgrading.md
  - Guide:
      - Forecasting:
          - guide/forecasts.md
          - guide/stores.md
          - guide/data.md
          - guide/catalogs.md
      - Using forecasts:
          - guide/products.md
          - guide/verification.md
          - guide/stations.md
          - guide/figures.md
      - Making models:
          - guide/forecasters.md
          - guide/adapters.md
          - guide/calibration.md
          - guide/training.md
      - Recipes:
          - recipes/published-model.md
          - recipes/lagged-ensemble.md
          - recipes/weekly-terciles.md
          - recipes/station-file.md
          - recipes/regional-forecast.md
          - recipes/other-scores.md
      - guide/pitfalls.md
  - Gallery: gallery.md
  - Reference:
      - Overview: reference/index.md
      - Main calls:
          - reference/rollout.md
          - reference/perturb.md
          - reference/fit.md
          - reference/score.md
      - Other calls:
          - reference/compare.md
          - reference/events.md
          - reference/metrics.md
          - reference/opening.md
          - reference/stations.md
          - reference/products.md
          - reference/figures.md
          - reference/exports.md
          - reference/models.md
          - reference/adapters.md
          - reference/commands.md
      - Types and conventions:
          - reference/types.md
          - reference/conventions.md
          - reference/intervals.md
          - reference/formats.md
          - reference/earth2studio.md
  - Method: method.md
  - Benchmarks:
      - skill.md
      - performance.md
      - coverage.md
  - Contributors:
      - contributing.md
      - architecture.md

hooks:
  - tools/command_reference.py
  - tools/gallery.py
  - tools/outside_pages.py
watch: [CONTRIBUTING.md, tutorials, xdef]
validation:
  anchors: warn
  omitted_files: warn

markdown_extensions:
  - attr_list
  - tables
  - toc:
      permalink: true
      toc_depth: 3
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - autorefs  # links the types in signatures to reference/types.md
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:  # a Returns section is one paragraph
              returns_multiple_items: false
              returns_named_value: false
            docstring_section_style: list
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true
