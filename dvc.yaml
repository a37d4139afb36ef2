# One notebook a stage; params.yaml picks the profile. `make method` runs the stages marked `compares` for one method,
# or a stage marked `varies` for one variation. `make redraw` runs those marked `redraw`, which read only result tables.
# Finished fits live in data/<profile>/cache, which DVC never deletes, so a killed stage loses none.
vars:
  # Outputs stay where they are written: a second copy of the activations in DVC's cache would double the disk.
  - output_options: [&plain {cache: false}, &resumable {cache: false, persist: true}]

stages:
  # Digests of what DVC cannot watch by itself: the package's folders, your own methods, and folders that
  # settings name. A folder that computes includes those before it, so `scores` covers all the fitting too.
  inputs:
    cmd: python -m asae.study inputs
    always_changed: true
    outs:
      - data/${profile}/inputs: *plain

  # The chain.
  images:
    cmd: python -m asae.study run 01_images
    deps: [notebooks/01_images.ipynb, "data/${profile}/inputs/code/images", &study "data/${profile}/inputs/code/study",
      "data/${profile}/inputs/images"]
    params: [{"profiles/${profile}.yaml": [seed, images]}]
    outs:
      - data/${profile}/images: *resumable
      - data/${profile}/images.json: *plain
      - figures/${profile}/notebooks/01_images.ipynb: *plain

  activations:
    cmd: python -m asae.study run 02_activations
    deps: [notebooks/02_activations.ipynb, "data/${profile}/inputs/code/activations", *study,
      &split "data/${profile}/images.json", &pictures "data/${profile}/images",
      &model_files "data/${profile}/inputs/models", &device "data/${profile}/inputs/device"]
    params: [{"profiles/${profile}.yaml": [extraction, identifiability.image_size]}]
    outs:
      - data/${profile}/activations: *resumable
      - figures/${profile}/notebooks/02_activations.ipynb: *plain

  centroids:
    cmd: python -m asae.study run 03_centroids
    deps: [notebooks/03_centroids.ipynb, &scores "data/${profile}/inputs/code/scores", *study, *split,
      &tokens "data/${profile}/activations", *device]
    params: [{"profiles/${profile}.yaml": [seed, extraction.backbones, centroids, sae]}]
    outs:
      - data/${profile}/centroids: *plain
      - figures/${profile}/notebooks/03_centroids.ipynb: *plain

  # One of our additions. It stands here because every later fit uses the rates that it chooses.
  rates:
    cmd: python -m asae.study run 21_added_rates
    meta: &compares {compares: true}
    deps: [notebooks/21_added_rates.ipynb, *scores, *study, *split, *tokens, *device,
      &methods "data/${profile}/inputs/methods", &searched "data/${profile}/inputs/rates"]
    params: [{"profiles/${profile}.yaml": [seed, extraction.backbones, centroids, sae, sweep, audit]}]
    outs:
      - data/${profile}/results/rates.csv: *plain
      - figures/${profile}/notebooks/21_added_rates.ipynb: *plain

  training:
    cmd: python -m asae.study run 04_training
    meta: *compares
    deps: [notebooks/04_training.ipynb, *scores, *study, *split, *tokens, &centroids "data/${profile}/centroids",
      &rates "data/${profile}/results/rates.csv", *device, *methods]
    params: [{"profiles/${profile}.yaml": [seed, extraction, centroids, sae, table1]}]
    outs:
      - data/${profile}/models: *plain
      - data/${profile}/results/training.csv: *plain
      - figures/${profile}/notebooks/04_training.ipynb: *plain

  evaluation:
    cmd: python -m asae.study run 05_evaluation
    meta: *compares
    deps: [notebooks/05_evaluation.ipynb, *scores, *study, *split, *tokens, &models "data/${profile}/models", *device,
      *methods]
    params: [{"profiles/${profile}.yaml": [seed, extraction.backbones, sae]}]
    outs:
      - data/${profile}/results/table1.csv: *plain
      - figures/${profile}/notebooks/05_evaluation.ipynb: *plain
    metrics:
      - data/${profile}/results/metrics.json: *plain

  # The paper's other experiments.
  sweeps:
    cmd: python -m asae.study run 11_paper_sweeps
    meta: *compares
    deps: [notebooks/11_paper_sweeps.ipynb, *scores, *study, *split, *tokens, *centroids, *rates, *device, *methods,
      &relaxed "data/${profile}/inputs/relaxation"]
    params: [{"profiles/${profile}.yaml": [seed, extraction.backbones, centroids, sae, sweep]}]
    outs:
      - data/${profile}/results/sparsity.csv: *plain
      - data/${profile}/results/delta.csv: *plain
      - figures/${profile}/notebooks/11_paper_sweeps.ipynb: *plain

  ablations:
    cmd: python -m asae.study run 12_paper_ablations
    deps: [notebooks/12_paper_ablations.ipynb, *scores, *study, *split, *tokens, *centroids, *rates, *device]
    params: [{"profiles/${profile}.yaml": [seed, extraction.backbones, centroids, sae, ablations]}]
    outs:
      - data/${profile}/results/distillation.csv: *plain
      - data/${profile}/results/kernels.csv: *plain
      - data/${profile}/results/kernel_shapes.csv: *plain
      - figures/${profile}/notebooks/12_paper_ablations.ipynb: *plain

  plausibility:
    cmd: python -m asae.study run 13_paper_plausibility
    meta: *compares
    deps: [notebooks/13_paper_plausibility.ipynb, *scores, *study, *split, *tokens, *centroids, *rates, *device,
      *methods, *model_files, "data/${profile}/inputs/more_images"]
    params: [{"profiles/${profile}.yaml": [seed, extraction, centroids, sae, plausibility]}]
    outs:
      - data/${profile}/results/plausibility.csv: *plain
      - figures/${profile}/notebooks/13_paper_plausibility.ipynb: *plain

  identifiability:
    cmd: python -m asae.study run 14_paper_identifiability
    meta: *compares
    deps: [notebooks/14_paper_identifiability.ipynb, *scores, *study, &objects "data/${profile}/inputs/objects",
      *model_files, *device, *methods]
    params: [{"profiles/${profile}.yaml": [seed, extraction, sae, identifiability]}]
    outs:
      - data/${profile}/results/identifiability.csv: *plain
      - figures/${profile}/notebooks/14_paper_identifiability.ipynb: *plain

  concepts:
    cmd: python -m asae.study run 15_paper_concepts
    deps: [notebooks/15_paper_concepts.ipynb, *scores, *study, *split, *tokens, *centroids, *rates, *device,
      "data/${profile}/inputs/code/uses", *methods, *pictures, *model_files]
    params: [{"profiles/${profile}.yaml": [seed, extraction.backbones, extraction.image_size, centroids, sae, concepts]}]
    outs:
      - data/${profile}/results/tiles.csv: *plain
      - data/${profile}/results/tiles.npz: *plain
      - data/${profile}/results/concept_map.csv: *plain
      - data/${profile}/results/diagnostics.csv: *plain
      - figures/${profile}/notebooks/15_paper_concepts.ipynb: *plain

  # Our additions.
  convergence:
    cmd: python -m asae.study run 22_added_convergence
    meta: *compares
    deps: [notebooks/22_added_convergence.ipynb, *scores, *study, *split, *tokens, *centroids, *rates, *device,
      *methods, *searched, *relaxed, "data/${profile}/inputs/convergence"]
    params: [{"profiles/${profile}.yaml": [seed, extraction, centroids, sae, table1, sweep, ablations]}]
    outs:
      - data/${profile}/results/convergence.csv: *plain
      - figures/${profile}/notebooks/22_added_convergence.ipynb: *plain

  stability_audit:
    cmd: python -m asae.study run 23_added_stability_audit
    meta: *compares
    deps: [notebooks/23_added_stability_audit.ipynb, *scores, *study, *split, *tokens, *centroids, *rates, *device,
      *methods]
    params: [{"profiles/${profile}.yaml": [seed, extraction.backbones, centroids, sae, audit]}]
    outs:
      - data/${profile}/results/audit.csv: *plain
      - data/${profile}/results/audit_course.csv: *plain
      - data/${profile}/results/audit_pull.csv: *plain
      - data/${profile}/results/audit_growth.csv: *plain
      - data/${profile}/results/audit_promise.csv: *plain
      - figures/${profile}/notebooks/23_added_stability_audit.ipynb: *plain

  other_backbones:
    cmd: python -m asae.study run 24_added_other_backbones
    meta: *compares
    deps: [notebooks/24_added_other_backbones.ipynb, *scores, *study, *split, *tokens, *rates, *device, *methods]
    params: [{"profiles/${profile}.yaml": [seed, extraction.backbones, centroids, sae, audit]}]
    outs:
      - data/${profile}/results/audit_others.csv: *plain
      - figures/${profile}/notebooks/24_added_other_backbones.ipynb: *plain

  identifiability_search:
    cmd: python -m asae.study run 25_added_identifiability_search
    meta: &varies {varies: true}
    deps: [notebooks/25_added_identifiability_search.ipynb, *scores, *study, *objects, *model_files, *device]
    params: [{"profiles/${profile}.yaml": [seed, extraction, sae, identifiability]}]
    outs:
      - data/${profile}/results/identifiability_search.csv: *plain
      - figures/${profile}/notebooks/25_added_identifiability_search.ipynb: *plain

  geometry:
    cmd: python -m asae.study run 26_added_geometry
    meta: *varies
    deps: [notebooks/26_added_geometry.ipynb, *scores, *study, *split, *tokens, *centroids, *device,
      "data/${profile}/inputs/geometry", data/paper-numbers]
    params: [{"profiles/${profile}.yaml": [seed, extraction, centroids, sae]}]
    outs:
      - data/${profile}/results/geometry.csv: *plain
      - figures/${profile}/notebooks/26_added_geometry.ipynb: *plain

  long_fits:
    cmd: python -m asae.study run 27_added_long_fits
    meta: *varies
    deps: [notebooks/27_added_long_fits.ipynb, *scores, *study, *split, *tokens, *device,
      "data/${profile}/inputs/long_fits", data/paper-numbers]
    params: [{"profiles/${profile}.yaml": [seed, extraction, centroids, sae]}]
    outs:
      - data/${profile}/results/long_fits.csv: *plain
      - data/${profile}/results/long_fits_course.csv: *plain
      - figures/${profile}/notebooks/27_added_long_fits.ipynb: *plain

  # The figures. Only these depend on the drawing code.
  draw_trade_offs:
    cmd: python -m asae.study run 31_draw_trade_offs
    meta: &redraw {redraw: true}
    deps: [notebooks/31_draw_trade_offs.ipynb, *scores, *study, &figures "data/${profile}/inputs/code/figures", *methods,
      "data/${profile}/results/sparsity.csv", "data/${profile}/results/delta.csv", "data/${profile}/results/table1.csv",
      "data/${profile}/results/geometry.csv", "data/${profile}/results/long_fits.csv",
      "data/${profile}/results/long_fits_course.csv", data/paper-numbers]
    outs:
      - figures/${profile}/fig02_pareto.png: *plain
      - figures/${profile}/fig02_pareto.pdf: *plain
      - figures/${profile}/fig02_pareto.csv: *plain
      - figures/${profile}/fig03_stability.png: *plain
      - figures/${profile}/fig03_stability.pdf: *plain
      - figures/${profile}/fig03_stability.csv: *plain
      - figures/${profile}/fig04_delta.png: *plain
      - figures/${profile}/fig04_delta.pdf: *plain
      - figures/${profile}/fig04_delta.csv: *plain
      - figures/${profile}/table1_metrics.csv: *plain
      - figures/${profile}/table1_metrics.md: *plain
      - figures/${profile}/table1_metrics.tex: *plain
      - figures/${profile}/geometry.png: *plain
      - figures/${profile}/geometry.pdf: *plain
      - figures/${profile}/geometry.csv: *plain
      - figures/${profile}/notebooks/31_draw_trade_offs.ipynb: *plain

  draw_ablations:
    cmd: python -m asae.study run 32_draw_ablations
    meta: *redraw
    deps: [notebooks/32_draw_ablations.ipynb, *scores, *study, *figures, *methods,
      "data/${profile}/results/distillation.csv", "data/${profile}/results/kernels.csv",
      "data/${profile}/results/kernel_shapes.csv", "data/${profile}/results/diagnostics.csv"]
    outs:
      - figures/${profile}/fig10_diagnostics.png: *plain
      - figures/${profile}/fig10_diagnostics.pdf: *plain
      - figures/${profile}/fig10_diagnostics.csv: *plain
      - figures/${profile}/fig11_distillation.png: *plain
      - figures/${profile}/fig11_distillation.pdf: *plain
      - figures/${profile}/fig11_distillation.csv: *plain
      - figures/${profile}/fig13_kernels.png: *plain
      - figures/${profile}/fig13_kernels.pdf: *plain
      - figures/${profile}/fig13_kernels.csv: *plain
      - figures/${profile}/notebooks/32_draw_ablations.ipynb: *plain

  draw_benchmarks:
    cmd: python -m asae.study run 33_draw_benchmarks
    meta: *redraw
    deps: [notebooks/33_draw_benchmarks.ipynb, *scores, *study, *figures, *methods, &report "data/${profile}/inputs/code/report",
      "data/${profile}/results/plausibility.csv", "data/${profile}/results/identifiability.csv",
      "data/${profile}/results/identifiability_search.csv", *objects, data/paper-numbers]
    params: [{"profiles/${profile}.yaml": [seed, extraction.backbones, identifiability]}]
    outs:
      - figures/${profile}/fig06_identifiability.png: *plain
      - figures/${profile}/fig06_identifiability.pdf: *plain
      - figures/${profile}/fig06_identifiability.csv: *plain
      - figures/${profile}/fig14_collages.png: *plain
      - figures/${profile}/fig14_collages.pdf: *plain
      - figures/${profile}/fig14_collages.csv: *plain
      - figures/${profile}/table2_plausibility.csv: *plain
      - figures/${profile}/table2_plausibility.md: *plain
      - figures/${profile}/table2_plausibility.tex: *plain
      - figures/${profile}/table3_identifiability.csv: *plain
      - figures/${profile}/table3_identifiability.md: *plain
      - figures/${profile}/table3_identifiability.tex: *plain
      - figures/${profile}/table4_identifiability_full.csv: *plain
      - figures/${profile}/table4_identifiability_full.md: *plain
      - figures/${profile}/table4_identifiability_full.tex: *plain
      - figures/${profile}/identifiability_search.csv: *plain
      - figures/${profile}/identifiability_search.md: *plain
      - figures/${profile}/identifiability_search.tex: *plain
      - figures/${profile}/notebooks/33_draw_benchmarks.ipynb: *plain

  draw_concepts:
    cmd: python -m asae.study run 34_draw_concepts
    deps: [notebooks/34_draw_concepts.ipynb, *scores, *study, *figures, *methods,
      "data/${profile}/results/tiles.csv", "data/${profile}/results/tiles.npz",
      "data/${profile}/results/concept_map.csv", "data/${profile}/results/diagnostics.csv", *split]
    params: [{"profiles/${profile}.yaml": [images, concepts]}]
    outs:
      - figures/${profile}/fig01_overview.png: *plain
      - figures/${profile}/fig01_overview.pdf: *plain
      - figures/${profile}/fig01_overview.csv: *plain
      - figures/${profile}/fig07_clusters.png: *plain
      - figures/${profile}/fig07_clusters.pdf: *plain
      - figures/${profile}/fig07_clusters.csv: *plain
      - figures/${profile}/fig08_top_concepts.png: *plain
      - figures/${profile}/fig08_top_concepts.pdf: *plain
      - figures/${profile}/fig08_top_concepts.csv: *plain
      - figures/${profile}/fig09_exotic.png: *plain
      - figures/${profile}/fig09_exotic.pdf: *plain
      - figures/${profile}/fig09_exotic.csv: *plain
      - figures/${profile}/photographs.png: *plain
      - figures/${profile}/photographs.pdf: *plain
      - figures/${profile}/photographs.csv: *plain
      - figures/${profile}/notebooks/34_draw_concepts.ipynb: *plain

  draw_budget:
    cmd: python -m asae.study run 35_draw_budget
    meta: *redraw
    deps: [notebooks/35_draw_budget.ipynb, *scores, *study, *figures, *methods,
      *rates, "data/${profile}/results/convergence.csv"]
    outs:
      - figures/${profile}/rates.png: *plain
      - figures/${profile}/rates.pdf: *plain
      - figures/${profile}/rates.csv: *plain
      - figures/${profile}/convergence.png: *plain
      - figures/${profile}/convergence.pdf: *plain
      - figures/${profile}/convergence.csv: *plain
      - figures/${profile}/convergence_swaps.csv: *plain
      - figures/${profile}/convergence_swaps.md: *plain
      - figures/${profile}/convergence_swaps.tex: *plain
      - figures/${profile}/notebooks/35_draw_budget.ipynb: *plain

  draw_audit:
    cmd: python -m asae.study run 36_draw_audit
    meta: *redraw
    deps: [notebooks/36_draw_audit.ipynb, *scores, *study, *figures, *methods,
      "data/${profile}/results/audit.csv",
      "data/${profile}/results/audit_course.csv", "data/${profile}/results/audit_pull.csv",
      "data/${profile}/results/audit_growth.csv", "data/${profile}/results/audit_others.csv"]
    params: [{"profiles/${profile}.yaml": [extraction.backbones]}]
    outs:
      - figures/${profile}/stability_audit.png: *plain
      - figures/${profile}/stability_audit.pdf: *plain
      - figures/${profile}/stability_audit.csv: *plain
      - figures/${profile}/stability_audit.md: *plain
      - figures/${profile}/stability_audit.tex: *plain
      - figures/${profile}/notebooks/36_draw_audit.ipynb: *plain

  explorer:
    cmd: python -m asae.study run 37_draw_explorer
    deps: [notebooks/37_draw_explorer.ipynb, *scores, *study, *figures, *methods, "data/${profile}/inputs/code/explorer",
      *split, *pictures, *tokens, *models, *device]
    params: [{"profiles/${profile}.yaml": [extraction.backbones, centroids, sae]}]
    outs:
      - figures/${profile}/explorer: *plain
      - figures/${profile}/notebooks/37_draw_explorer.ipynb: *plain

  report:
    cmd: python -m asae.study run 39_draw_report
    meta: *redraw
    deps: [notebooks/39_draw_report.ipynb, notebooks/templates, *scores, *study, *figures, *methods, *report,
      "data/${profile}/results", data/paper-numbers, "figures/${profile}/record.json",
      "figures/${profile}/table1_metrics.md", "figures/${profile}/table3_identifiability.md",
      "figures/${profile}/stability_audit.md", "figures/${profile}/fig11_distillation.csv",
      "figures/${profile}/convergence.csv", "figures/${profile}/photographs.csv", "figures/${profile}/explorer"]
    params: [{"profiles/${profile}.yaml": [images.source, extraction.backbones, centroids, sae, sweep, audit,
      identifiability]}]
    outs:
      - figures/${profile}/README.md: *plain
      - figures/${profile}/claims.md: *plain
      - figures/${profile}/claims.csv: *plain
      - figures/${profile}/provenance.md: *plain
      - figures/${profile}/paper_and_ours.png: *plain
      - figures/${profile}/paper_and_ours.pdf: *plain
      - figures/${profile}/paper_and_ours.csv: *plain
      - figures/${profile}/notebooks/39_draw_report.ipynb: *plain

plots:
  - data/${profile}/results/training.csv:
      x: step
      y: [TopK, RA-SAE, Primed RA-SAE (ours)]
      y_label: mean squared error
      title: Training
