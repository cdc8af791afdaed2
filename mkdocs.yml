site_name: jaxel
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Tutorials: [tutorial-frames.md, tutorial-functions.md]
  - Analyses: [quantreg.md, fit.md, black-boxes.md, pooling.md, selection.md, estimate.md]
  - Data: [data.md, collection.md, small-samples.md, censoring.md, absorbed.md]
  - Results: [diagnostics.md, reporting.md, checking.md, saving.md]
  - Pure functions: [kernels.md, derivatives.md]
  - Background: [method.md, studies.md, performance.md, architecture.md]
  - Reference: [options.md, limits.md, migrating.md, formats.md, api.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            allow_inspection: false
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            inherited_members: true
            members_order: source
            filters: ["!^_"]
