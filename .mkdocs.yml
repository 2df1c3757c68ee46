site_name: hilbert
docs_dir: docs
strict: true
theme: readthedocs
nav:
  - Getting started: index.md
  - Choosing a method: choosing.md
  - Large sparse and matrix-free problems: sparse.md
  - What you can pass: inputs.md
  - Several unknowns: unknowns.md
  - Many points: batches.md
  - Your own resolvent: resolvents.md
  - Function spaces: function-spaces.md
  - Accuracy, statuses and limits: accuracy.md
  - Coming from pyproximal: pyproximal.md
  - MPI: mpi.md
  - Performance: performance.md
  - The paper: paper.md
  - API: api.md
  - Architecture: architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_source: false
            heading_level: 3
            filters: ["!^_"]
