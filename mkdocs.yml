site_name: vigf-torch
site_description: Accurate emulators of costly simulators, from as few runs as possible
site_dir: build/site
use_directory_urls: false # So that the site also works when it is opened from the disk.
watch: [README.md, CONTRIBUTING.md, CHANGELOG.md, notebooks, vigf_torch]
hooks: [docs/hooks.py]

theme:
  name: material
  font: false # The site fetches nothing from other hosts.
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey }
    - { media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey }
extra_css: [docs/site.css]

markdown_extensions:
  - admonition
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks.py:Examples]
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

nav:
  - Home: README.md
  - Tutorial: docs/tutorial.md
  - Your question:
      - docs/campaigns.md
      - docs/reliability.md
      - docs/calibration.md
      - docs/emulators.md
  - How to:
      - Put an emulator to work: docs/using.md
      - Handle other kinds of simulator: docs/kinds.md
      - Use the command line: docs/command-line.md
      - Run in parallel and on clusters: docs/clusters.md
      - Use BoTorch, Ax and a GPU: docs/botorch.md
  - Notebooks:
      - notebooks/1-first-emulator.md
      - notebooks/2-vigf-in-botorch.md
      - notebooks/3-batches-and-dask.md
      - notebooks/4-two-fidelity-levels.md
      - notebooks/5-a-curve-calibrated.md
      - notebooks/6-old-runs.md
      - notebooks/7-how-likely-is-a-failure.md
  - Background:
      - docs/method.md
      - docs/benchmarks.md
      - docs/paper.md
  - Reference:
      - docs/choosing.md
      - docs/glossary.md
      - docs/limits.md
      - docs/files.md
      - docs/storage.md
      - API overview: docs/api.md
      - API in full: docs/reference.md
  - For contributors:
      - CONTRIBUTING.md
      - CHANGELOG.md
      - docs/architecture.md
