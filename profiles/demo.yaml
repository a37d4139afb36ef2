# Every figure, from short fits on 300 of the open photographs. Only the two backbones are downloaded.
# Every key is described in docs/reproduce.md.
seed: 0
images: {source: open, count: 300, held_out: 0.2, stratified: true}
extraction:
  backbones:
    - {name: facebook/dinov2-small, revision: ed25f3a31f01632728cabb09d1542f84ab7b0056, image_size: 168}
    - {name: timm/resnet18.a1_in1k, revision: 491b427b45c94c7fb0e78b5474cc919aff584bbf}
  image_size: 224
centroids: {n_centroids: 1024, runs: 2}
sae: {n_components: 500, top_k: 50, delta: 4.0, max_steps: 200, batch_size: 256, lengths: [0.25]}
sweep: {backbones: facebook/dinov2-small, n_components: 128, max_steps: 100, sparsities: [4, 12, 32]}
ablations: {n_components: 128, top_k: 12, max_steps: 100, deltas: [0, 2, 4, 7, 10], pool: 3000, distilled_top_k: 4}
plausibility: {backbones: timm/resnet18.a1_in1k, top_k: 8, max_steps: 100, sizes: [64, 128], deltas: [0, 1]}
identifiability:
  backbones: facebook/dinov2-small
  sets: 3
  collages: 160
  image_size: 112
  max_steps: 150
  batch_size: 80
  sparsities: [4]
concepts: {top_k: 8, max_steps: 400, class_name: steam locomotive}
controls: {}
new_images: {n_components: 128, top_k: 12, shares: [0.4]}
compute: {device: auto, launcher: []}
