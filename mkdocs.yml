site_name: jaxmlme
use_directory_urls: false # so that the site also opens from a folder
theme:
  name: readthedocs
  highlightjs: false # it would come from another host
exclude_docs: "*.py"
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
  - first-analysis.md
  - recipes.md
  - claims.md
  - processes.md
  - formats.md
  - certificates.md
  - methods.md
  - derivatives.md
  - scale.md
  - paper.md
  - benchmarks.md
  - api.md
  - reference.md
  - architecture.md
