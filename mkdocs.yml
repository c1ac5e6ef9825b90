site_name: jaxbilevel
site_description: Compiled, batched, differentiable bilevel optimisation in JAX
site_dir: build/site
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
watch: [README.md, CHANGELOG.md, examples, jaxbilevel]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, toc.integrate]
markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight, {toc: {permalink: true}}]
validation: {anchors: warn, unrecognized_links: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Home: index.md
  - Getting started: [tutorial.md, glossary.md, other_tools.md]
  - Stating a model: [modelling.md, integers.md, players.md, files.md]
  - Getting an answer: [solve.md, guarantees.md, engines.md, batches.md, paper.md]
  - Training: [derivatives.md, layers.md]
  - Reference:
      - troubleshooting.md
      - api.md
      - reference.md
      - examples.md
      - changelog.md
      - benchmarks.md
      - architecture.md
      - licence.md
