# Zensical builds the site.
site_name: sntd-gym
site_description: Confidence intervals for the value of a reinforcement-learning policy
theme:
  font: false  # It would load from the network.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [site.css]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.snippets:
      check_paths: true
  - pymdownx.superfences
  - toc:
      permalink: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start here:
      - What it is: index.md
      - getting-started.md
  - Guides:
      - wrapper.md
      - callback.md
      - critic.md
      - never-ending.md
      - features.md
      - evaluate.md
      - your-own-loop.md
      - episodes.md
      - Compare algorithms: seeds-and-tasks.md
      - studies.md
  - Explanation:
      - intervals.md
      - method.md
      - measurements.md
      - paper.md
      - architecture.md
  - Reference:
      - api.md
      - Callbacks in detail: callback-details.md
      - counting.md
      - short-cuts.md
      - support.md
      - Logs and tables: logs.md
      - files.md
      - upgrading.md
plugins:
  - search
  - offline  # So that the pages work from disk. Their search then loads one script from the network.
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_section_style: list
