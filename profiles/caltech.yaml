# The published evidence: 5,173 pictures of Caltech 101. Every key is described in docs/profiles.md.
seed: 0
images: {source: caltech, held_out: 0.1, stratified: true}
extraction:
  backbones:
    - facebook/dinov2-small
    - google/vit-base-patch16-224
    - timm/resnet50.a1_in1k
    - google/siglip-base-patch16-224
    - {name: facebook/dinov2-with-registers-base, image_size: 196}
  extra: [{name: facebook/dinov2-small, layer: -1}]  # before the final norm
  image_size: 224
  precision: auto
centroids: {n_centroids: 2048, runs: 3}
sae:
  n_components: 512
  top_k: 32
  delta: 1.0
  max_steps: 2000
  batch_size: 1024
  rate_factors: [0.5, 1, 2]
  rate_widenings: 4
table1: {n_components: 2000, top_k: 200, runs: 4}
rates:
  n_components: 256
  top_k: 16
  max_steps: 1500
  batch_size: 512
  per_backbone: {timm/resnet50.a1_in1k: {max_steps: 2000, batch_size: 1024}}
sweep:
  backbones: [google/vit-base-patch16-224, facebook/dinov2-with-registers-base, google/siglip-base-patch16-224]
  n_components: 2d
  top_k: 154  # a tenth of the atoms
  max_steps: 2000
  batch_size: 1024
  sparsities: [38, 154]
  deltas: [0, 0.1, 1, 4, 10]
  runs: 2
  not_reseeded: [Convex-NMF]  # the slowest method; Table 1 reseeds it
  both_trainers: false
relaxation: {n_components: 768, top_k: 77, max_steps: 2000, batch_size: 1024, both_trainers: false}
ablations: {n_components: 768, top_k: 77, max_steps: 2000, batch_size: 1024, pool: 12000, both_trainers: false}
plausibility:
  top_k: 100  # a tenth of the atoms, which is the only sparsity that the paper gives
  max_steps: 3000
  batch_size: 1024
  sizes: [1000]
  deltas: [0, 1]
  runs: 3
  more_images: sample
  both_trainers: false
identifiability:
  backbones: [facebook/dinov2-small, timm/resnet50.a1_in1k, google/siglip-base-patch16-224]
  collages: 4000
  image_size: 112
  max_steps: 1000
  batch_size: 128
  sparsities: [4]
  objects: null  # or a folder of your own cut-outs
audit:
  backbones: [facebook/dinov2-small, google/vit-base-patch16-224, timm/resnet50.a1_in1k]
  pulls: [0.03, 1]
  resample: 0.9
  shares: [0.25]
  lengths: [0.25, 2]
geometry:
  n_components: 2000
  top_k: 200
  max_steps: 1500
  batch_size: 512
  deltas: [4, 0, 1, 2, 3, 6, 10]
  learning_rates: [0.003, 0.03]
  centroids: [8192, 32000]
long_fits: {n_components: 2000, top_k: 200, max_steps: 24000, batch_size: 512, deltas: [1, 4], other_deltas: [6]}
concepts: {class_name: elephant, exotic: []}
compute: {device: auto, launcher: []}
