site_name: hilbert
docs_dir: docs
strict: true
validation: { anchors: warn }
exclude_docs: "theme/*.py"
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy, search.highlight]
extra:
  generator: false
  polyfills: [theme/iframe-worker.js]
extra_css: [theme/manual.css]
hooks: [docs/theme/formulas.py]
nav:
  - Learn:
      - Getting started: index.md
      - Tutorial: tutorial.md
      - Concepts: concepts.md
      - Gallery: gallery.md
      - Coming from pyproximal: pyproximal.md
  - Guides:
      - Function spaces: function-spaces.md
      - Choosing a method: choosing.md
      - Large problems: sparse.md
      - What you can pass: inputs.md
      - Several unknowns: unknowns.md
      - Many points: batches.md
      - Derivatives: derivatives.md
      - Your own resolvent: resolvents.md
      - MPI: mpi.md
  - Reference:
      - API: api.md
      - Accuracy and limits: accuracy.md
      - Performance: performance.md
      - The paper: paper.md
      - Architecture: architecture.md
markdown_extensions:
  - attr_list
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            docstring_section_style: list
            extensions: [docs/theme/formulas.py]
            filters: ["!^_"]
            heading_level: 3
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
