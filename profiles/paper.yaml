# The paper's sizes, on your ImageNet folder (IMAGES=folder). It needs GPUs and has never been run: see docs/scale.md.
seed: 0
images: {source: folder, count: 1281167, held_out: 0.04}
extraction:
  backbones:
    - {name: timm/vit_base_patch14_reg4_dinov2.lvd142m, image_size: 196}
    - timm/vit_base_patch16_siglip_224.webli
    - timm/vit_base_patch16_224.augreg2_in21k_ft_in1k
    - timm/convnext_xlarge.fb_in22k_ft_in1k
    - timm/resnet50.a1_in1k
  extra:
    - {name: &small facebook/dinov2-small, image_size: 196}  # Table 1's, as we infer in docs/method.md
    - {name: *small, image_size: 196, layer: -1}  # before the final norm
  image_size: 224
  precision: auto
centroids: {n_centroids: 32000, runs: 4}
# The paper gives no top-k, batch size or learning rate for these runs; the first two are our choice.
sae: {n_components: 5d, top_k: 64, delta: 1.0, epochs: 50, batch_size: 16384}
table1: {backbone: *small, n_components: 2000, top_k: 200}
sweep: {sparsities: [16, 32, 64, 128, 256], deltas: [0, 0.01, 0.1, 0.3, 1, 4]}
ablations: {pool: 200000}
plausibility: {sizes: [512, 1000, 2000, 4000, 8000, 16000, 32000], deltas: [0, 0.01, 0.1, 1], runs: 1}
identifiability:
  collages: 4000
  image_size: null  # each backbone's own
  max_steps: 1000
  batch_size: 256
  sparsities: [2, 3, 4, 6]
  objects: null  # or a folder of your own cut-outs
audit: {pulls: [0.03, 1], resample: 0.9, shares: [0.25, 0.5], lengths: [0.25, 0.5]}
geometry:
  backbone: *small
  n_components: 2000
  top_k: 200
  epochs: 1
  deltas: [4, 0, 1, 2, 3, 6, 10]
  learning_rates: [0.001, 0.003, 0.03]
  centroids: [2048, 8192]
long_fits: {backbone: *small, n_components: 2000, top_k: 200, deltas: [1, 4]}
concepts: {class_name: rabbit, exotic: []}
compute: {device: auto, launcher: []}
