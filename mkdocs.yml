site_name: torchmpo
site_dir: build/site
strict: true
exclude_docs: "*.py"
hooks: [docs/hooks.py]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks.py:Examples]
            docstring_style: null
            show_source: false
            show_bases: false
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            merge_init_into_class: true
            filters: ["!^_"]
nav:
  - Start: [index.md, install.md, tutorial.md, choosing.md, coming-from.md, gallery.md]
  - Guide:
      - conventions.md
      - infinite.md
      - cumulants.md
      - trajectories.md
      - gates.md
      - cavities.md
      - response.md
      - steady.md
      - scans.md
      - gradients.md
      - modules.md
      - pulser.md
      - braket.md
      - clusters.md
      - pitfalls.md
  - Reference: [api.md, reference.md, run-file.md, glossary.md]
  - Numerical detail: [method.md, accuracy.md, others.md, benchmarks.md, reproduction.md, architecture.md]
