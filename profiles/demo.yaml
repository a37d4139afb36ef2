# Built-in images; only the two backbones are downloaded. Every key is described in docs/profiles.md.
seed: 0
images: {source: demo, count: 400, held_out: 0.15}
extraction:
  backbones: [facebook/dinov2-small, timm/resnet18.a1_in1k]
  image_size: 224
  precision: auto
centroids: {n_centroids: 1024, runs: 3}
sae: {n_components: 256, top_k: 16, delta: 1.0, max_steps: 300, batch_size: 512}
table1: {top_k: 26}
sweep:
  max_steps: 150
  batch_size: 256
  sparsities: [2, 4, 8, 16, 32]
  deltas: [0, 0.01, 0.1, 1, 4]
ablations: {max_steps: 150, batch_size: 256, pool: 5000}
plausibility: {max_steps: 150, batch_size: 256, sizes: [128, 256, 512], deltas: [0, 0.01, 0.1, 1], runs: 2}
identifiability:
  collages: 240
  image_size: 112
  max_steps: 150
  batch_size: 120
  sparsities: [4]
  objects: null  # or a folder of your own cut-outs
audit: {pulls: [0.03, 1], resample: 0.9, shares: [0.25, 0.5], lengths: [0.5, 3]}
concepts: {class_name: rabbit, exotic: []}
compute: {device: auto, launcher: []}
