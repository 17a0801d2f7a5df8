site_name: pdmp-fem
strict: true
hooks: [scripts/site.py]
theme:
  name: material
  font: false
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: { show_root_heading: true, show_root_full_path: false, show_source: false, show_bases: false }
markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight]
nav:
  - index.md
  - first-study.md
  - recipes.md
  - Models: [community.md, evolving.md, hybrid.md, draws.md, fields.md, sites.md, foraging.md, coevolution.md]
  - Running: [studies.md, rare.md, results.md, pictures.md, clusters.md, python.md, reference.md]
  - Background: [methods.md, benchmarks.md, gallery.md, papers.md, architecture.md]
