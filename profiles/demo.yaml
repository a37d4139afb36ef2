# Every figure, from few variations and short fits. Only the two backbones are downloaded.
# Every key is described in docs/profiles.md.
seed: 0
images: {source: demo, count: 200, held_out: 0.2}
extraction:
  backbones: [facebook/dinov2-small, timm/resnet18.a1_in1k]
  image_size: 224
  precision: auto
centroids: {n_centroids: 256, runs: 2}
sae: {n_components: 128, top_k: 8, delta: 1.0, max_steps: 150, batch_size: 256}
table1: {}
sweep: {max_steps: 50, sparsities: [4, 8, 16], deltas: [0, 1, 4]}
ablations: {max_steps: 50, pool: 2000}
plausibility: {max_steps: 50, sizes: [64, 128], deltas: [0, 1], runs: 2}
identifiability:
  sets: 3
  collages: 120
  image_size: 112
  max_steps: 60
  batch_size: 60
  sparsities: [4]
  objects: null  # or a folder of your own cut-outs
audit: {pulls: [1], resample: 0.9, shares: [0.5], lengths: [0.5]}
convergence: {methods: [TopK, RA-SAE, Primed RA-SAE (ours)]}
geometry: {max_steps: 100, deltas: [4, 1, 10]}
long_fits: {max_steps: 400, deltas: [1, 4]}
concepts: {class_name: rabbit, exotic: []}
compute: {device: auto, launcher: []}
