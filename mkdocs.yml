site_name: gpurecon
site_description: Signals, images and volumes from imperfect samples, on CUDA or the CPU
theme: mkdocs
use_directory_urls: false
nav:
  - Overview: index.md
  - Learn:
      - Tutorial: tutorial.md
      - Worked examples: examples.md
      - Moving from other tools: moving.md
      - When a result looks wrong or slow: troubleshooting.md
  - Jobs:
      - Gridding scattered samples: gridding.md
      - Choosing the smoothing: smoothing.md
      - Error maps, covariates and limits: uncertainty.md
      - Series and rows: series.md
      - Inpainting and warping: pictures.md
      - Deconvolution and several frames: deconvolution.md
      - Thick slices: thick-slices.md
      - Resizing: resizing.md
      - Gradients in PyTorch: gradients.md
      - Large volumes: large-volumes.md
      - Banded and multigrid solvers: solvers.md
  - Reference:
      - The command line: command-line.md
      - File formats: formats.md
      - GPUs and threads: devices.md
      - API reference: api.md
  - Evidence:
      - Accuracy: benchmarks.md
      - Performance: performance.md
  - Inside:
      - Methods: methods.md
      - Architecture: architecture.md
extra_css: [site.css]
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false, warnings: false }
            docstring_section_style: list
            separate_signature: true
            show_root_heading: true
            show_source: false
