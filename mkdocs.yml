site_name: union_torch
site_description: Probabilistic union models in PyTorch
hooks: [docs/site_hook.py]  # The site is laid out as the repository is, so one link serves both.
use_directory_urls: false  # It can then be read from the disk.
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
markdown_extensions:
  - md_in_html
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
not_in_nav: |
  /union_torch/
  /benchmarks/
nav:
  - README.md
  - Start:
      - docs/start/install.md
      - docs/start/tutorial.md
      - docs/start/english.md
  - How-to:
      - docs/how-to/hardening.md
      - docs/how-to/sensors.md
      - docs/how-to/hmm.md
      - docs/how-to/pretrained.md
      - docs/how-to/whisper.md
      - docs/how-to/training-networks.md
      - docs/how-to/gpu.md
      - docs/how-to/recognizing.md
      - docs/how-to/phrases.md
      - docs/how-to/listening.md
      - docs/how-to/commands.md
      - docs/how-to/aligning.md
      - docs/how-to/rooms.md
      - docs/how-to/enhancing.md
      - docs/how-to/training.md
      - docs/how-to/scaling.md
      - docs/how-to/evaluation.md
      - docs/how-to/extending.md
  - Reference:
      - docs/reference/layers.md
      - docs/reference/api.md
      - docs/reference/configs.md
      - docs/reference/files.md
      - docs/reference/methods.md
      - docs/reference/architecture.md
  - Results:
      - docs/results/networks.md
      - docs/results/speech.md
      - docs/results/commands.md
      - docs/results/speed.md
      - docs/results/test-sets.md
  - Project:
      - CHANGELOG.md
      - CONTRIBUTING.md
