# Every figure, from few variations and short fits. Only the two backbones are downloaded.
# Every key is described in docs/profiles.md.
seed: 0
images: {source: demo, count: 300, held_out: 0.15}
extraction:
  backbones: [facebook/dinov2-small, timm/resnet18.a1_in1k]
  image_size: 224
  precision: auto
centroids: {n_centroids: 512, runs: 2}
sae: {n_components: 256, top_k: 16, delta: 1.0, max_steps: 200, batch_size: 256}
table1: {}
sweep: {n_components: 128, max_steps: 60, batch_size: 256, sparsities: [4, 8, 16], deltas: [0, 1, 4]}
ablations: {n_components: 128, max_steps: 60, batch_size: 256, pool: 2000}
plausibility: {max_steps: 60, batch_size: 256, sizes: [128, 256], deltas: [0, 1], runs: 2}
identifiability:
  sets: 3
  collages: 160
  image_size: 112
  max_steps: 100
  batch_size: 80
  sparsities: [4]
  objects: null  # or a folder of your own cut-outs
audit: {pulls: [1], resample: 0.9, shares: [0.5], lengths: [0.5]}
convergence: {methods: [TopK, RA-SAE, Primed RA-SAE (ours)]}
concepts: {class_name: rabbit, exotic: []}
compute: {device: auto, launcher: []}
