site_name: gfjax
site_description: Kohn-Sham ground states by orthogonality-preserving gradient flow, in JAX
use_directory_urls: false
exclude_docs: site/
hooks: [docs/site/hooks.py]
validation:
  omitted_files: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site/hooks.py]
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
nav:
  - index.md
  - The flow:
      - method.md
      - flows.md
      - extending.md
      - search.md
      - differentiation.md
      - learning.md
  - The energy:
      - methods.md
      - functionals.md
      - occupations.md
      - bases.md
      - plane-waves.md
      - real-space.md
      - pseudopotentials.md
      - forces.md
  - Running:
      - command.md
      - geometry.md
      - batches.md
      - sweeps.md
      - stored-data.md
      - hand-over.md
      - calculator.md
  - Notebooks:
      - notebooks/quick_start.md
      - notebooks/schemes.md
      - notebooks/idea_to_figure.md
      - notebooks/sweep.md
      - notebooks/learned_policy.md
      - notebooks/forces.md
  - Results:
      - benchmarks.md
      - mappings.md
      - paper.md
  - The code:
      - reference.md
      - architecture.md
      - gaussian-kernels.md
      - contributing.md
