# conda-forge has no Snakemake, so conda gives Python, and pip the pinned versions that `make` uses.
name: carsurv
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - pip
  - pip:
      - -r requirements.txt
      - -e .
