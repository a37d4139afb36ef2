"""Does the mark of `asae fit --runs 3` say which concepts return on other images? Writes benchmarks/marks.md."""

from pathlib import Path

import pandas as pd
from sklearn.metrics import roc_auc_score

import asae
from asae.figures.tables import markdown
from asae.images.folder import split_images
from asae.scores.reproducibility import TRUSTED_ABOVE
from benchmarks.corpora import Folders

N_ATOMS = 1024


def main() -> None:
    store = Folders.from_command_line().store("caltech").store
    own, other = split_images(len(store), 0.5, seed=0)
    train, test = (own[side] for side in split_images(len(own), 0.1, seed=0))
    halves = [train[side] for side in split_images(len(train), 0.5, seed=0)]
    saved, elsewhere, *checks = (
        asae.ArchetypalSAE(N_ATOMS, precision="float32", random_state=seed).fit(store.subset(images))
        for seed, images in enumerate([train, other[: len(train)], *halves, train, train])
    )
    returns = asae.reproducibility([saved, elsewhere], store.subset(test)) > TRUSTED_ABOVE
    rows = []
    for name, runs in (("two disjoint halves", checks[:2]), ("two other seeds", checks[2:])):
        scores = asae.reproducibility([saved, *runs], store.subset(test))
        marked = scores > TRUSTED_ABOVE
        shares = {
            "marked": marked.mean(),
            "of the marked, return": returns[marked].mean(),
            "of the others, return": returns[~marked].mean(),
        }
        auc = {"ROC AUC": f"{roc_auc_score(returns, scores):.2f}"}
        rows.append({"the mark comes from": name} | {key: f"{share:.0%}" for key, share in shares.items()} | auc)
    Path(__file__).with_suffix(".md").write_text(
        "# Which concepts come back\n\nWritten by `make bench-marks`. The default model, with "
        f"{N_ATOMS:,} atoms, is fitted on {len(train):,} pictures of Caltech 101 in DINOv2-small at 140 pixels. "
        f"A concept *returns* if it scores above {TRUSTED_ABOVE} against a run on as many other pictures, as "
        f"{returns.mean():.0%} do. This is one trial.\n\n{markdown(pd.DataFrame(rows))}"
    )


if __name__ == "__main__":
    main()
