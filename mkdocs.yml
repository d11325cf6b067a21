site_name: gpurecon
site_description: Signals, images and volumes from imperfect samples, on CUDA or the CPU
theme: mkdocs
use_directory_urls: false
nav:
  - Overview: index.md
  - Jobs:
      - Gridding scattered samples: gridding.md
      - Choosing the smoothing: smoothing.md
      - Error maps, covariates and limits: uncertainty.md
      - Series and rows: series.md
      - Inpainting and warping: pictures.md
      - Deconvolution and several frames: deconvolution.md
      - Resizing: resizing.md
      - Large volumes: large-volumes.md
      - Banded and multigrid solvers: solvers.md
  - Using it:
      - Moving from other tools: moving.md
      - Command line and formats: command-line.md
      - GPUs and threads: devices.md
      - Performance: performance.md
      - API reference: api.md
  - Inside:
      - Methods: methods.md
      - Architecture: architecture.md
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false, warnings: false }
            show_root_heading: true
            show_source: false
