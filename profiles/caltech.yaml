# The evidence: Caltech 101, the ImageNet sample and the open photographs. Every key is described in docs/reproduce.md.
seed: 0
images: {source: [caltech, sample, open], held_out: 0.1, stratified: true}
extraction:
  backbones:
    - {name: &small facebook/dinov2-small, revision: ed25f3a31f01632728cabb09d1542f84ab7b0056}
    - {name: &base facebook/dinov2-with-registers-base, revision: a1d738ccfa7ae170945f210395d99dde8adb1805, image_size: 196}
    - {name: &siglip google/siglip-base-patch16-224, revision: 7fd15f0689c79d79e38b1c2e2e2370a7bf2761ed}
    - {name: &vit google/vit-base-patch16-224, revision: 3f49326eb077187dfe1c2a2bb15fbd74e6ab91e3}
    - {name: &resnet timm/resnet50.a1_in1k, revision: 767268603ca0cb0bfe326fa87277f19c419566ef}
  image_size: 224
centroids: {n_centroids: 8192, runs: 4}
sae: {n_components: 2000, top_k: 200, delta: 4.0, max_steps: 2000, batch_size: 1024, lengths: [0.25, 4]}
sweep:
  backbones: [*small, *base, *siglip, *vit]
  n_components: 2d
  max_steps: 1000
  sparsities: [16, 48, 154]
  per_backbone:
    facebook/dinov2-small: {n_components: 5d, sparsities: [16, 32, 64, 128, 192]}
ablations: {n_components: 768, top_k: 77, max_steps: 1000, deltas: [0, 0.1, 1, 2, 4, 6, 8, 10], pool: 32000, distilled_top_k: 16}
plausibility: {backbones: [*vit, *resnet], top_k: 50, max_steps: 1000, sizes: [512, 1000, 2000], deltas: [0, 1], runs: 2}
identifiability:
  backbones: [*small, *siglip, *vit, *resnet]
  collages: 4000
  image_size: 112
  full_size_sets: 3
  max_steps: 1000
  batch_size: 128
  sparsities: [4]
concepts: {n_components: 5d, top_k: 32, class_name: steam locomotive}
controls: {n_centroids: 32000}
new_images: {n_components: 5d, top_k: 32, pairs: 2, shares: [0.25, 0.5]}
compute: {device: auto, launcher: []}
