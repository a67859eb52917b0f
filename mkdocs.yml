site_name: napari-ddm
strict: true
theme:
  name: mkdocs
  highlightjs: false  # it would come from another site
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            filters: ["!^_"]
            show_bases: false
            show_root_toc_entry: false
            show_source: false
nav:
  - index.md
  - Jobs:
      - denoise.md
      - deconvolve.md
      - count-nuclei.md
      - process-a-folder.md
      - go-large.md
      - which-model.md
  - Reference:
      - reference/viewer.md
      - reference/files.md
      - reference/recipes.md
      - reference/folders.md
      - reference/command-line.md
      - reference/clusters.md
      - reference/interface.md
      - reference/api.md
      - reference/models.md
      - reference/noise.md
      - reference/deconvolution.md
      - reference/psf.md
      - reference/methods.md
      - reference/benchmarks.md
  - Contributing:
      - contributing/architecture.md
      - contributing/adding-a-model.md
      - contributing/formats.md
