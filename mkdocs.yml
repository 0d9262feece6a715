# `make docs` builds the manual into site/.
site_name: cofactor
site_description: Least-squares adjustment for surveying and laser scanning
strict: true
use_directory_urls: false # so that the site opens from a folder, with no server
hooks: [scripts/site.py]

theme:
  name: readthedocs
  highlightjs: false # That would be fetched. Pygments colours the code as the site is built.
  navigation_depth: 2
extra_css: [manual.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.arithmatex: { generic: true }

nav:
  - Start:
      - Overview: index.md
      - installation.md
      - choosing.md
      - changelog.md
  - Tutorials:
      - tutorials/field-book.md
      - tutorials/map-grid.md
      - tutorials/pipes.md
      - tutorials/processing-chain.md
  - Networks:
      - networks.md
      - field-books.md
      - earth.md
      - reading-a-report.md
      - blocking.md
      - transformations.md
  - Scans:
      - shapes.md
      - registration.md
      - joint-fits.md
      - pipelines.md
  - Your own models:
      - adjustment.md
      - total-least-squares.md
      - quality.md
      - robust.md
      - embedding.md
      - deployment.md
  - Reference:
      - command-line.md
      - formats.md
      - reports.md
      - mathematics.md
      - moving.md
      - api.md
  - Evidence:
      - validation.md
      - performance.md
      - limits.md
  - Maintainers:
      - architecture.md
      - contributing.md
