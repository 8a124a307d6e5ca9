site_name: groupacv-jax
site_description: Multifidelity Monte Carlo in JAX
# The site then also works from a folder, without a server.
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/hooks.py]
extra_css: [style.css]
watch: [groupacv_jax, notebooks]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  # Web fonts would be fetched from another host.
  font: false
  palette: {primary: blue grey, accent: deep orange}
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  # A numbered list goes on counting after a block of code.
  - sane_lists
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            extensions: [docs/signatures.py]
            filters: ["!^_"]
            heading_level: 3
            members: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

# docs/hooks.py adds a page for each notebook.
not_in_nav: notebooks/*

nav:
  - Introduction: index.md
  - Tutorial: tutorial.md
  - Run a study:
      - Spend a budget or reach an accuracy: studies.md
      - Use Sobol points and surrogates: inputs.md
      - Estimate quantiles, tails and more: statistics.md
      - Estimate a rare event: rare-events.md
      - Refine a mesh to a total error: levels.md
      - Put results into a report: reports.md
      - Estimate a field: fields.md
      - Make the runs yourself: ask-and-tell.md
      - Keep and resume runs: stores.md
      - Use many workers or a cluster: clusters.md
      - Use models with noise: noise.md
      - Combine human labels and model judges: labels.md
      - Differentiate an estimate: in-jax.md
      - Use the command line: command-line.md
      - Read and write files: files.md
  - Make a plan:
      - Plan from a covariance: plans.md
      - Set targets and limits: constraints.md
      - Choose an estimator: estimators.md
      - Compare algorithms: search.md
      - Sweep many scenarios: sweeps.md
      - Draw pictures: plots.md
      - Try test problems: problems.md
      - Test your own code: testing.md
      - Move from PyApprox or MXMCPy: migrating.md
  - Methods:
      - Estimators and plans: mathematics.md
      - Error bars: error-bars.md
      - The papers, reproduced: notebooks.md
  - Look up:
      - Reference: reference.md
      - Limits: limits.md
      - Performance: performance.md
      - Contributing: contributing.md
