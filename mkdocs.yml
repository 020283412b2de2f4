site_name: lagfit
site_description: Honest error bars for ODE models fitted to data with autocorrelated noise
use_directory_urls: false # so that the site also opens from a folder
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks: [tools/site_hooks.py]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
nav:
  - Overview: index.md
  - Start:
      - tutorial.md
      - gallery.md
      - fitted-elsewhere.md
      - glossary.md
      - install.md
  - Use:
      - data.md
      - model-files.md
      - models.md
      - counts.md
      - experiments.md
      - populations.md
      - nonmem.md
      - petab.md
      - electrophysiology.md
      - anchored.md
      - improve.md
      - answers.md
      - two-models.md
      - many-fits.md
      - writing-up.md
      - planning.md
      - stan.md
  - Look up:
      - warnings.md
      - reference.md
      - api.md
      - noise.md
  - How it works:
      - sampling.md
      - noise-methods.md
      - spectrum.md
      - misfit.md
      - solving.md
      - theory.md
  - Evidence:
      - calibration.md
      - published.md
      - speed.md
      - paper.md
  - Develop:
      - contributing.md
      - architecture.md
