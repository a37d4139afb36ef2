# conda env create -f environment.yml && conda activate archetypal-sae && dvc repro
name: archetypal-sae
channels: [conda-forge]
dependencies:
  - python=3.11
  - pip
  - pip:
      - -r requirements.txt
