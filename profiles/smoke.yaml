# Runs every notebook quickly. Its numbers mean nothing. Every key is described in docs/profiles.md.
seed: 0
images: {source: demo, count: 36, held_out: 0.2}
extraction:
  backbones: [timm/resnet18.a1_in1k]
  extra: [{name: timm/resnet18.a1_in1k, layer: -2}]
  image_size: 192
  precision: auto
centroids: {n_centroids: 96, runs: 2}
sae: {n_components: 32, top_k: 4, delta: 1.0, max_steps: 20, batch_size: 128}
table1: {}
sweep: {sparsities: [2, 4], deltas: [0, 1]}
ablations: {pool: 400}
plausibility: {sizes: [16, 32], deltas: [0, 0.01, 0.1, 1], runs: 1}
identifiability:
  collages: 48
  image_size: 64
  max_steps: 10
  batch_size: 24
  sparsities: [4]
  objects: null  # or a folder of your own cut-outs
audit: {pulls: [1], resample: 0.9, shares: [0.5], lengths: [0.5]}
geometry: {deltas: [4, 1], centroids: [64]}
long_fits: {max_steps: 40, deltas: [1], other_deltas: [4]}
concepts: {class_name: rabbit, exotic: []}
compute: {device: auto, launcher: []}
