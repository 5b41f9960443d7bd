site_name: qimch-jax
site_description: Separable NMF, spectral unmixing and anchor methods in JAX
site_dir: build/site
strict: true
use_directory_urls: false  # so that the site opens from disk
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
watch: [README.md, examples, qimch_jax]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Home: index.md
  - tutorial.md
  - Guide:
      - data.md
      - faults.md
      - factorization.md
      - weights.md
      - methods.md
      - transformations.md
      - repeated-calls.md
      - large-data.md
      - models.md
      - limits.md
  - Reference:
      - api.md
      - reference.md
      - Examples: examples.md
      - changes.md
  - Background:
      - benchmarks.md
      - paper.md
      - architecture.md
