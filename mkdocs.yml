site_name: ems-gym
site_description: Battery control under uncertainty
use_directory_urls: false # so that the built site also opens from disk

theme:
  name: material
  font: false
  features: [content.code.copy]

nav:
  - Home: index.md
  - tutorial.md
  - Guides: [own-policy.md, forecasts.md, suite.md, rl.md, clusters.md, own-data.md, tariffs.md, sizing.md, live.md, general-problem.md]
  - Explanation: [method.md, benchmarks.md, architecture.md]
  - reference.md
  - glossary.md
  - api.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false }
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
