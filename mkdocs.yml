site_name: ppjax
site_description: Population models with memory
site_dir: build/site
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]

theme:
  name: material
  # The reader's own fonts, so that the site fetches nothing.
  font: false
  features: [content.code.copy, navigation.footer]

nav:
  - index.md
  - model-file.md
  - communities.md
  - operators.md
  - pasts.md
  - switches.md
  - accuracy.md
  - sweeps.md
  - stability.md
  - noise.md
  - attractors.md
  - data.md
  - fitting.md
  - process-noise-fits.md
  - surrogates.md
  - The five papers:
      - systems/README.md
      - systems/drought.md
      - systems/warming.md
      - systems/immigration.md
      - systems/resource.md
      - systems/allee.md
  - reference.md
  - python.md
  - sources.md
  - benchmarks.md
  - architecture.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.highlight
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            members_order: source
            filters: ["!^_", "^__call__$"]
            docstring_section_style: list
            # One line may describe several arguments, as in `rtol, atol: ...`.
            docstring_options: { warnings: false }
