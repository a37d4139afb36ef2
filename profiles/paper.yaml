# The paper's experiments at its sizes, on your ImageNet folder (IMAGES=folder). It needs GPUs and has never been run.
# `dvc repro evaluation` gives Table 1 alone. Every key is described in docs/reproduce.md.
seed: 0
images: {source: folder, count: 1281167, held_out: 0.04}
extraction:
  backbones:
    # Table 1's, as we infer in docs/method.md.
    - {name: facebook/dinov2-small, revision: ed25f3a31f01632728cabb09d1542f84ab7b0056, image_size: 196}
    - {name: &dino timm/vit_base_patch14_reg4_dinov2.lvd142m, image_size: 196}
    - &siglip timm/vit_base_patch16_siglip_224.webli
    - &vit timm/vit_base_patch16_224.augreg2_in21k_ft_in1k
    - &convnext timm/convnext_xlarge.fb_in22k_ft_in1k
    - &resnet timm/resnet50.a1_in1k
  image_size: 224
  precision: auto
centroids: {n_centroids: 32000, runs: 4}
# The paper gives no batch size, delta or rate, and a top-k only for Table 1.
sae: {n_components: 2000, top_k: 200, delta: 4.0, epochs: 50, batch_size: 16384, lengths: [0.1], precision: auto}
sweep: {backbones: [*dino, *siglip, *vit, *convnext], n_components: 5d, sparsities: [16, 32, 64, 128, 256]}
ablations: {deltas: [0, 0.01, 0.1, 1, 4, 10], pool: 200000, distilled_top_k: 32}
plausibility:
  backbones: [*convnext, *resnet, *vit]
  top_k: 64
  sizes: [512, 1000, 2000, 4000, 8000, 16000, 32000]
  deltas: [0, 0.01, 0.1, 1]
identifiability: {backbones: [*dino, *resnet, *siglip, *vit], collages: 4000, max_steps: 1000, batch_size: 256, sparsities: [4]}
concepts: {n_components: 16000, top_k: 64, class_name: rabbit}
controls: {}
new_images: {}
ours: false
compute: {device: auto, launcher: []}
