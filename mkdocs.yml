site_name: jaxopt-pricing
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
hooks: [.ci/site_hooks.py]
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [".ci/site_hooks.py:FencedExamples"]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            inherited_members: [greeks, vol, vega_map, moved, price_table, price_range]
            docstring_options: {warnings: false}
nav:
  - index.md
  - tutorial.md
  - Studies: [studies/desk.md, studies/american_svjd.md, studies/your_own_jax.md]
  - Pricing: [conventions.md, models.md, methods.md, simulation.md, greeks.md, exotics.md]
  - Fitting and risk: [calibration.md, market.md, risk.md, files.md]
  - Trust: [mathematics.md, benchmarks.md]
  - Code: [interface.md, reference.md, scale.md, gpus.md, quantlib.md, extending.md]
