# The published evidence: 5,173 pictures of Caltech 101. Every key is described in docs/profiles.md.
seed: 0
images: {source: caltech, held_out: 0.1, stratified: true}
extraction:
  backbones: [facebook/dinov2-small, google/vit-base-patch16-224, timm/resnet50.a1_in1k]
  image_size: 224
  precision: auto
centroids: {n_centroids: 4096, runs: 3}
sae: {n_components: 1024, top_k: 32, delta: 1.0, max_steps: 500, batch_size: 1024}
# The paper's two ratios at d = 384: 2,000 atoms for 768 features, and 90% sparse.
table1: {n_components: 1000, top_k: 100}
sweep:
  n_components: 256
  max_steps: 200
  batch_size: 512
  sparsities: [2, 4, 8, 16, 32]
  deltas: [0, 0.01, 0.1, 1, 4]
ablations: {n_components: 256, max_steps: 200, batch_size: 512, pool: 12000}
plausibility: {max_steps: 200, batch_size: 512, sizes: [256, 512, 1024], deltas: [0, 0.01, 0.1, 1], runs: 2}
identifiability:
  collages: 300
  image_size: 112
  max_steps: 200
  batch_size: 75
  sparsities: [2, 4]
  objects: null  # or a folder of your own cut-outs
audit: {pulls: [0.03, 1], resample: 0.9, shares: [0.25, 0.5], lengths: [0.5, 3]}
concepts: {class_name: rabbit, exotic: []}
compute: {device: auto, launcher: []}
