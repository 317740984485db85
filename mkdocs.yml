site_name: jaxcuts
site_description: Certified nonsmooth convex and min-max optimisation for JAX
strict: true

theme:
  name: readthedocs

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source

nav:
  - Start: index.md
  - Guide:
      - choosing.md
      - kinks.md
      - sparsity.md
      - nonconvex.md
      - results.md
      - derivatives.md
      - precision.md
      - batching.md
      - interop.md
      - cvxpy.md
      - migrating.md
  - Problems:
      - problems/minimax.md
      - problems/minimise.md
      - problems/qp.md
      - problems/find-point.md
      - problems/equilibrium.md
      - problems/decompose.md
      - problems/conic.md
  - Methods:
      - methods/primal-dual-cuts.md
      - methods/translational-cuts.md
      - methods/proximal-accpm.md
      - methods/homogeneous-accpm.md
      - methods/centre-of-gravity.md
      - methods/scaled-supergradient.md
      - methods/smoothed-radial.md
      - methods/radial-subgradient.md
  - Reference:
      - api.md
      - benchmarks.md
      - reliability.md
      - architecture.md
      - adding-a-solver.md
