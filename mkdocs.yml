# `make docs` builds this into site/, which reads from disk with no network: nothing here may load from another host.
site_name: beamgym
site_description: Gymnasium environments for user scheduling and beam selection in massive MIMO
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: /tools/
not_in_nav: |
  /source/
  /leaderboard*-tables.md

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Your own scheduler: learning-tutorial.md
  - Glossary: glossary.md
  - alternatives.md
  - Upgrading: upgrading.md
  - Environments:
      - environment.md
      - model.md
      - radio.md
      - phones.md
      - network.md
      - stages.md
      - scenarios.md
      - tr38901.md
      - channels.md
      - wrappers.md
      - multi-agent.md
  - Policies:
      - Using and writing: policies.md
      - algorithms.md
      - schedulers.md
      - The optimum: optimum.md
      - learning.md
      - agents.md
      - guide-network.md
      - move-network.md
      - gradients.md
      - datasets.md
  - Measuring:
      - benchmarking.md
      - cluster.md
      - Leaderboard: leaderboard.md
      - paper.md
      - speed.md
  - Development:
      - contributing.md
      - architecture.md
      - nr-data.md

theme:
  name: material
  font: false
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
  features: [content.code.copy, navigation.footer, navigation.sections]
extra:
  polyfills: [assets/iframe-worker.js]
extra_css: [assets/site.css]

hooks:
  - docs/tools/equations.py
  - docs/tools/notebook.py
  - docs/tools/offline.py
  - docs/tools/reference.py
  - docs/tools/repository.py

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/]+|\.(?!\d)'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

markdown_extensions:
  - tables
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # as GitHub's
  - pymdownx.highlight
  - pymdownx.superfences
