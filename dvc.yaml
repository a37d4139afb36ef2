# One notebook a stage; params.yaml picks the profile. Finished fits live in data/<profile>/cache, which DVC never
# deletes, so a killed stage loses none. A figure's PDF and CSV, and a table's LaTeX and CSV, lie beside the listed file.
vars:
  # Outputs stay where they are written: a second copy of the activations in DVC's cache would double the disk.
  - output_options: [&plain {cache: false}, &resumable {cache: false, persist: true}]

stages:
  # Digests of what `deps` cannot name: the package, your own methods, and the folders that settings name.
  stamp:
    cmd: python -m asae.study stamp
    always_changed: true
    outs:
      - data/${profile}/stamp: *plain

  images:
    cmd: python -m asae.study run images
    deps: [notebooks/01_images.ipynb, &code "data/${profile}/stamp/code", "data/${profile}/stamp/images",
      data/open-photos]
    params: [{"profiles/${profile}.yaml": [seed, images]}]
    outs:
      - data/${profile}/images: *resumable
      - data/${profile}/images.json: *plain
      - data/${profile}/results/images: *plain
      - figures/${profile}/pictures.png: *plain
      - figures/${profile}/notebooks/01_images.ipynb: *plain

  activations:
    cmd: python -m asae.study run activations
    deps: [notebooks/02_activations.ipynb, *code, &split "data/${profile}/images.json",
      &models "data/${profile}/stamp/models"]
    params: [{"profiles/${profile}.yaml": [extraction]}]
    outs:
      - data/${profile}/activations: *resumable
      - data/${profile}/results/activations: *plain
      - figures/${profile}/notebooks/02_activations.ipynb: *plain

  centroids:
    cmd: python -m asae.study run centroids
    deps: [notebooks/03_centroids.ipynb, *code, *split, &tokens "data/${profile}/activations"]
    params: [{"profiles/${profile}.yaml": [seed, extraction, centroids, sae]}]
    outs:
      - data/${profile}/centroids: *plain
      - data/${profile}/results/centroids: *plain
      - figures/${profile}/notebooks/03_centroids.ipynb: *plain

  training:
    cmd: python -m asae.study run training
    deps: [notebooks/04_training.ipynb, *code, *split, *tokens, &centroids "data/${profile}/centroids",
      &methods "data/${profile}/stamp/methods"]
    params: [{"profiles/${profile}.yaml": [seed, extraction, centroids, sae]}]
    outs:
      - data/${profile}/models: *plain
      - data/${profile}/results/training: *plain
      - figures/${profile}/notebooks/04_training.ipynb: *plain

  evaluation:
    cmd: python -m asae.study run evaluation
    deps: [notebooks/05_evaluation.ipynb, *code, *split, *tokens, "data/${profile}/models", *methods,
      &paper data/paper-numbers]
    params: [{"profiles/${profile}.yaml": [seed, extraction, centroids, sae]}]
    outs:
      - data/${profile}/results/evaluation: *plain
      - figures/${profile}/table1_metrics.md: *plain
      - figures/${profile}/fig10_diagnostics.png: *plain
      - figures/${profile}/notebooks/05_evaluation.ipynb: *plain
    metrics:
      - data/${profile}/results/metrics.json: *plain

  trade_offs:
    cmd: python -m asae.study run trade_offs
    deps: [notebooks/06_trade_offs.ipynb, *code, *split, *tokens, *centroids, *methods, *models]
    params: [{"profiles/${profile}.yaml": [seed, extraction, centroids, sae, sweep]}]
    outs:
      - data/${profile}/results/trade_offs: *plain
      - figures/${profile}/fig02_pareto.png: *plain
      - figures/${profile}/fig03_stability.png: *plain
      - figures/${profile}/notebooks/06_trade_offs.ipynb: *plain

  ablations:
    cmd: python -m asae.study run ablations
    deps: [notebooks/07_ablations.ipynb, *code, *split, *tokens, *centroids]
    params: [{"profiles/${profile}.yaml": [seed, extraction, centroids, sae, ablations]}]
    outs:
      - data/${profile}/results/ablations: *plain
      - figures/${profile}/fig04_delta.png: *plain
      - figures/${profile}/fig11_distillation.png: *plain
      - figures/${profile}/fig13_kernels.png: *plain
      - figures/${profile}/notebooks/07_ablations.ipynb: *plain

  plausibility:
    cmd: python -m asae.study run plausibility
    deps: [notebooks/08_plausibility.ipynb, *code, *split, *tokens, *methods, *models, *paper,
      &pages "data/${profile}/stamp/pages"]
    params: [{"profiles/${profile}.yaml": [seed, extraction, centroids, sae, plausibility]}]
    outs:
      - data/${profile}/results/plausibility: *plain
      - figures/${profile}/table2_plausibility.md: *plain
      - figures/${profile}/notebooks/08_plausibility.ipynb: *plain

  identifiability:
    cmd: python -m asae.study run identifiability
    deps: [notebooks/09_identifiability.ipynb, *code, *methods, *models, *paper, "data/${profile}/stamp/objects"]
    params: [{"profiles/${profile}.yaml": [seed, extraction, centroids, sae, identifiability]}]
    outs:
      - data/${profile}/results/identifiability: *plain
      - figures/${profile}/table3_identifiability.md: *plain
      - figures/${profile}/table4_identifiability_full.md: *plain
      - figures/${profile}/fig06_identifiability.png: *plain
      - figures/${profile}/fig14_collages.png: *plain
      - figures/${profile}/notebooks/09_identifiability.ipynb: *plain

  concepts:
    cmd: python -m asae.study run concepts
    deps: [notebooks/10_concepts.ipynb, *code, *split, *tokens, *centroids, *pages]
    params: [{"profiles/${profile}.yaml": [seed, extraction, centroids, sae, images, concepts]}]
    outs:
      - data/${profile}/results/concepts: *plain
      - figures/${profile}/fig01_overview.png: *plain
      - figures/${profile}/fig07_clusters.png: *plain
      - figures/${profile}/fig08_top_concepts.png: *plain
      - figures/${profile}/fig09_exotic.png: *plain
      - figures/${profile}/explorer: *plain
      - figures/${profile}/notebooks/10_concepts.ipynb: *plain

  controls:
    cmd: python -m asae.study run controls
    deps: [notebooks/11_controls.ipynb, *code, *split, *tokens, *centroids, *methods, *paper]
    params: [{"profiles/${profile}.yaml": [seed, extraction, centroids, sae, controls]}]
    outs:
      - data/${profile}/results/controls: *plain
      - figures/${profile}/controls.png: *plain
      - figures/${profile}/notebooks/11_controls.ipynb: *plain

  new_images:
    cmd: python -m asae.study run new_images
    deps: [notebooks/12_new_images.ipynb, *code, *split, *tokens, *methods]
    params: [{"profiles/${profile}.yaml": [seed, extraction, centroids, sae, new_images]}]
    outs:
      - data/${profile}/results/new_images: *plain
      - figures/${profile}/new_images.png: *plain
      - figures/${profile}/notebooks/12_new_images.ipynb: *plain

  report:
    cmd: python -m asae.study run report
    deps: [notebooks/13_report.ipynb, notebooks/templates, *code, *pages, *paper, "data/${profile}/results/images",
      "data/${profile}/results/activations", "data/${profile}/results/centroids", "data/${profile}/results/training",
      "data/${profile}/results/evaluation", "data/${profile}/results/trade_offs", "data/${profile}/results/ablations",
      "data/${profile}/results/plausibility", "data/${profile}/results/identifiability",
      "data/${profile}/results/concepts", "data/${profile}/results/controls", "data/${profile}/results/new_images"]
    outs:
      - figures/${profile}/README.md: *plain
      - figures/${profile}/claims.md: *plain
      - figures/${profile}/numbers.csv: *plain
      - figures/${profile}/paper_and_ours.png: *plain
      - figures/${profile}/lengths.png: *plain
      - figures/${profile}/notebooks/13_report.ipynb: *plain
