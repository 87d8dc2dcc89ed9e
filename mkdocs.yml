site_name: django-autocache-refs
site_description: A Django cache that is never stale

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: teal
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: teal

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

validation:
  omitted_files: warn
  anchors: warn

nav:
  - index.md
  - Guides:
      - instances.md
      - relations.md
      - automatic.md
      - pages.md
      - catalogue.md
      - connections.md
      - following.md
      - adopting.md
      - policies.md
      - eviction.md
      - monitoring.md
      - deployment.md
      - migrating.md
      - troubleshooting.md
  - Categories:
      - categories.md
      - reference-backends.md
      - horde.md
  - Reference:
      - reference.md
      - guarantees.md
      - benchmarks.md
      - real-sites.md
      - conformance.md
      - comparison.md
      - architecture.md
