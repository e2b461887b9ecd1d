site_name: tagg_jax
site_description: Exact maximum likelihood for time series seen through temporal aggregation, in JAX.
# The pages open from a folder, without a server.
use_directory_urls: false
strict: true
exclude_docs: _site/
hooks: [docs/_site/pages.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: source/

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/_site/arguments.py]
            docstring_options: {warn_missing_types: false}
            heading_level: 2
            inherited_members: true
            merge_init_into_class: true
            members_order: alphabetical
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            filters:
              - "!^_"
              # The hooks by which models and containers talk to the engine.
              - "!^(as_params|at_bound|check_params|default_starts|describe\\w*|dynamics|entry_labels)$"
              - "!^(fitted_dynamics|given|has_terms|holds|ignores_padding|in_logs|layout|notes|of)$"
              - "!^(objective|observation_index|overlap|padded|placed|plan|prepare\\w*|ranks)$"
              - "!^(effects|regressor_name|regressors|regressors_at|require_exact|response|sizes|span)$"
              - "!^(template|unlabelled|used|windows|with_future|with_response|with_table|workload)$"

nav:
  - Home: index.md
  - Which model for which data: choosing.md
  - Tutorials:
      - Months from quarters: tutorial-months.md
      - A Monte Carlo table: tutorial-table.md
      - A monthly run: tutorial-run.md
  - How do I give it my data?:
      - dates.md
      - mixed-frequency.md
      - bills.md
      - files.md
      - command-line.md
  - Which process do I fit?:
      - arima.md
      - automatic.md
      - components.md
      - multivariate.md
      - var.md
      - regimes.md
      - random-windows.md
      - continuous.md
      - own-model.md
  - Can I trust the fit?:
      - fitting.md
      - priors.md
      - intervals.md
      - hidden-cycles.md
      - outliers.md
      - mean-change.md
  - How do I make official figures?:
      - seasonal-adjustment.md
      - disaggregation.md
      - combining.md
  - How do I do research with it?:
      - monte-carlo.md
      - states.md
      - jax.md
      - papers.md
  - How does it compare?:
      - speed.md
      - coming-from.md
  - Reference:
      - reference.md
      - reference/data.md
      - reference/models.md
      - reference/fitting.md
      - reference/simulation.md
      - reference/analyses.md
      - reference/filters.md
  - The project:
      - Changes: changelog.md
      - Contributing: contributing.md
      - code-map.md
