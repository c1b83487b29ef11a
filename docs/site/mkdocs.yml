# `make docs` copies the pages into build/pages, and builds from there.
site_name: pooled_bayes
docs_dir: ../../build/pages
site_dir: ../../build/site
use_directory_urls: false
exclude_docs: |
  docs/site/
  __pycache__/
hooks: [hooks.py]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.top]
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      cache: false
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            inherited_members: true
            filters: ["!^_"]
            members_order: source
nav:
  - Home: README.md
  - Contents: docs/README.md
  - Tutorial: docs/tutorial.md
  - How to:
      - "Read your data": docs/how-to/read-data.md
      - "Use NHANES": docs/how-to/nhanes.md
      - "Write a formula": docs/how-to/formulas.md
      - "Make tables and compare groups": docs/how-to/tables.md
      - "Work with a result": docs/how-to/results.md
      - "Write a report": docs/how-to/reports.md
      - "Model zeros or two kinds of people": docs/how-to/two-parts.md
      - "Estimate an odds ratio": docs/how-to/exposure.md
      - "Follow a prevalence": docs/how-to/prevalence.md
      - "Enter a testing protocol": docs/how-to/protocols.md
      - "Plan a study": docs/how-to/planning.md
      - "Fit many analytes": docs/how-to/batches.md
      - "Use the command": docs/how-to/command.md
      - "Write your own model": models/README.md
      - "Troubleshoot": docs/how-to/troubleshooting.md
      - "Kernel estimates": docs/how-to/kernel-estimates.md
      - "Densities": docs/how-to/densities.md
      - "An assay's accuracy": docs/how-to/assay-accuracy.md
      - "Clustered data": docs/how-to/clustered.md
  - Notebooks:
      - notebooks/1-an-exposure-table.ipynb
      - notebooks/2-can-the-bands-be-trusted.ipynb
      - notebooks/3-the-posterior-in-arviz.ipynb
      - notebooks/4-trends-over-six-cycles.ipynb
      - notebooks/5-densities-and-percentiles.ipynb
      - notebooks/6-screening.ipynb
      - notebooks/7-clustered-data.ipynb
      - notebooks/8-planning-a-study.ipynb
      - notebooks/9-writing-your-own-model.ipynb
      - notebooks/10-an-odds-ratio.ipynb
  - Methods:
      - "From the papers to the posterior": docs/methods/overview.md
      - "The model": docs/methods/model.md
      - "Inference": docs/methods/inference.md
      - "The check": docs/methods/check.md
      - "Population statistics": docs/methods/populations.md
      - "Special models": docs/methods/special-models.md
      - "The closed-form estimators": docs/methods/estimators.md
  - Benchmarks:
      - "Overview": docs/benchmarks/README.md
      - "Real populations": docs/benchmarks/populations.md
      - "Formulas": docs/benchmarks/model.md
      - "A pooled exposure": docs/benchmarks/exposure.md
      - "One curve": docs/benchmarks/posterior.md
      - "Kernel estimators": docs/benchmarks/smooth.md
      - "Reading": docs/benchmarks/reading.md
      - "Densities": docs/benchmarks/densities.md
      - "Yes/no pools": docs/benchmarks/screening.md
      - "Clustered data": docs/benchmarks/clustered.md
      - "Research models": docs/benchmarks/gallery.md
      - "Planning": docs/benchmarks/planning.md
  - Reference:
      - "Functions and classes": docs/reference/api.md
      - "The closed-form estimators": docs/reference/api-estimators.md
      - "Formulas": docs/reference/formulas.md
      - "Files": docs/reference/files.md
      - "Limits": docs/reference/limits.md
      - "The stored format": docs/reference/storage.md
      - "Older front ends": docs/reference/older-front-ends.md
      - "Their signatures": docs/reference/api-older.md
  - Contributing: CONTRIBUTING.md
