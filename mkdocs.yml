site_name: fem_epi
site_description: Finite elements for epidemics structured by age and space
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
hooks: [docs/site_hooks.py]
exclude_docs: |
  *.py
  __pycache__/
markdown_extensions: [tables, pymdownx.superfences, { pymdownx.highlight: { noclasses: true } }]
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site_hooks.py:RuntimeDocstrings]
            docstring_options: { warnings: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            show_bases: false
            show_overloads: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - index.md
  - tutorial.md
  - gallery.md
  - Guides: [guide-measles.md, guide-rabies.md, guide-malaria.md, guide-control.md, guide-forecast.md, pictures.md]
  - Models: [compartments.md, populations.md, r0.md, cohorts.md, movement.md, endemic.md, fronts.md, domains.md, own-model.md]
  - Answers: [errors.md, sensitivity.md, fitting.md, scenarios.md, studies.md, results.md]
  - Inputs: [cases.md, inputs.md, tables.md, landscapes.md, surveillance.md, limits.md]
  - Python: [python.md, reference.md]
  - Trust: [schemes.md, validation.md, performance.md]
  - contributing.md
