# Runs every notebook quickly. Its numbers mean nothing. Every key is described in docs/reproduce.md.
seed: 0
images: {source: open, count: 40, held_out: 0.2}
extraction:
  backbones: [timm/resnet18.a1_in1k]
  image_size: 192
centroids: {n_centroids: 96, runs: 2}
sae: {n_components: 32, top_k: 4, delta: 4.0, max_steps: 20, batch_size: 128, lengths: [0.5, 2]}
sweep: {sparsities: [2, 4]}
ablations: {deltas: [0, 1], pool: 400, distilled_top_k: 2}
plausibility: {sizes: [16, 32], deltas: [0, 1]}
identifiability: {sets: 2, full_size_sets: 1, collages: 48, image_size: 64, max_steps: 10, batch_size: 24, sparsities: [4]}
concepts: {class_name: castle}
controls: {n_centroids: 64}
new_images: {shares: [0.5]}
compute: {device: auto, launcher: []}
