site_name: cds-jax
site_description: Multi-task offline reinforcement learning with Conservative Data Sharing, in JAX
use_directory_urls: false # So that the built pages open without a server.
strict: true
validation:
  omitted_files: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [extra.css]

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            heading_level: 3
            docstring_section_style: list
            docstring_options: {warnings: false, returns_multiple_items: false}

nav:
  - Start: index.md
  - Tutorials:
      - Your own data: own-data.md
      - A plant's CSV files: plant.md
      - Without a simulator: no-simulator.md
      - A robot's cameras: cameras.md
      - Image shards: images.md
  - How-to guides:
      - Run and resume: running.md
      - Compare and tune: comparing.md
      - Select data: selecting.md
      - Serve a policy: serving.md
      - Use GPUs and TPUs: scaling.md
      - Check a GPU: gpu.md
      - Plan for a TPU slice: planning.md
      - Use buckets: buckets.md
      - Add a rule: adding-a-rule.md
      - Add a learner: adding-a-learner.md
      - Add a domain: adding-a-domain.md
  - Reference:
      - Python API: api.md
      - Config fields: config.md
      - Data formats: data-formats.md
      - Columns: columns.md
      - Faults in real logs: real-logs.md
      - Kinds of action: actions.md
      - Domains: domains.md
      - Results: results.md
      - Speed: speed.md
  - Explanation:
      - When sharing helps: when-sharing-helps.md
      - Methods: methods.md
      - Settings that a run chooses: defaults.md
      - Estimates: estimates.md
      - Architecture: architecture.md
