site_name: jaxmlme
use_directory_urls: false # so that the site also opens from a folder
theme:
  name: readthedocs
  highlightjs: false # it would come from another host
exclude_docs: |
  *.py
  __pycache__/
extra_css: [site.css]
markdown_extensions: [def_list]
hooks: [docs/hooks.py]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_bases: false
            show_root_toc_entry: false
            show_labels: false
            heading_level: 4
            docstring_section_style: list
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false
nav:
  - Start: index.md
  - In the laboratory:
      - tutorials/photons.md
      - tutorials/sweep.md
      - tutorials/qiskit.md
      - tutorials/gate.md
      - tutorials/wigner.md
      - tutorials/incomplete.md
      - tutorials/recipes.md
  - Large states:
      - tutorials/hamiltonian.md
      - tutorials/register.md
  - Batches:
      - tutorials/study.md
  - Pipelines:
      - tutorials/gradient.md
      - tutorials/network.md
      - tutorials/angles.md
  - Explanations:
      - claims.md
      - registers.md
      - processes.md
      - certificates.md
      - methods.md
      - derivatives.md
      - paper.md
  - Reference:
      - api.md
      - glossary.md
      - command.md
      - formats.md
      - files.md
      - scale.md
      - benchmarks.md
      - Every function: reference.md
      - architecture.md
