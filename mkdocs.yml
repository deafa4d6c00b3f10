site_name: rbfdask
site_description: Exact radial basis function interpolation of millions of scattered points
use_directory_urls: false

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

nav:
  - index.md
  - tutorial.md
  - gallery.md
  - Maps:
      - command-line.md
      - input.md
      - output.md
      - pictures.md
      - many-maps.md
      - constraints.md
      - conventions.md
      - other-tools.md
  - What a survey knows:
      - groups.md
      - time.md
      - shores.md
      - channels.md
  - Answers:
      - totals.md
      - exceedance.md
      - realisations.md
      - blocks.md
      - profiles.md
  - Models:
      - python.md
      - kernels.md
      - choosing.md
      - errors.md
      - accuracy.md
      - scipy.md
      - scikit-learn.md
  - Running at scale:
      - long-runs.md
      - service.md
      - page.md
      - deploying.md
      - platforms.md
      - performance.md
      - scaling.md
  - Reference:
      - reference.md
      - commands.md
      - formats.md
      - glossary.md
  - Method:
      - design.md
      - papers.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - attr_list
  - mkdocs-click
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            # The docstrings give shapes in place of types, and refer to ``fit`` for shared options.
            docstring_options: {warn_missing_types: false}
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
