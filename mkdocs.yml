site_name: numpyro-sfs
theme:
  name: readthedocs
nav:
  - Getting started: index.md
  - A whole analysis: tutorial.md
  - Let the run decide: effort.md
  - Coming from NUTS: from-nuts.md
  - Coming from PyMC: pymc.md
  - Mixtures and symmetries: structure.md
  - Whole numbers: integers.md
  - Many data sets: many.md
  - What works with what: features.md
  - How it works: method.md
  - Glossary: glossary.md
  - Costly likelihoods: costly.md
  - Warnings: warnings.md
  - Limits: limits.md
  - Devices and clusters: devices.md
  - The paper's experiments: paper.md
  - Benchmarks: benchmarks.md
  - API: api.md
  - Contributing: contributing.md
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
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
