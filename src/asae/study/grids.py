"""The fits of each experiment. A row is one method at one setting, and becomes the first columns of a result table."""

import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from itertools import product
from typing import Any

from asae.dictionaries.penalised import KERNELS
from asae.study.methods import CENTROIDS, CLASSICAL, NOISE, PAPERS_SIX, PROBE, RIDGE
from asae.study.profile import BackbonesSweep, Sizes
from asae.study.results import Study

Row = dict[str, Any]
_TWO, _NMFS = ("TopK", "RA-SAE"), ("Semi-NMF", "Convex-NMF")
_WITH_A_SAE = (*PAPERS_SIX[:-1], "A-SAE", "RA-SAE")


@dataclass
class Grids:
    study: Study
    shape: Callable[[str], tuple[int, int]]  # of a backbone's training tokens

    def _rows(
        self,
        backbone: str,
        methods: Iterable[str],
        sizes: Sizes,
        runs: int,
        judged: Collection[str] = (),
        **labels: Any,
    ) -> list[Row]:
        """A verdict needs a second length, so the `judged` methods also get the shortest, with two runs at most."""
        sae, rows = self.study.params.sae, []
        for method in (method for method in methods if self.study.only in (None, method)):
            row = {"backbone": backbone, "method": method, "length": 1, "runs": runs}
            row |= {"delta": sae.delta} if method == "RA-SAE" else {}
            rows.append(row := row | sizes.over(sae).columns(*self.shape(backbone)) | labels)
            rows += [_at(row, min(sae.lengths))] if method in judged and sae.lengths else []
        return rows

    def training(self) -> list[Row]:
        p, methods = self.study.params, [*PAPERS_SIX, *self.study.additions]
        rows = self._rows(self.study.lead, methods, p.sae, p.centroids.runs, _TWO + _NMFS)
        longer = product(rows, sorted(p.sae.lengths)[1:])
        return rows + [_at(row, length) for row, length in longer if row["method"] in _TWO and row["length"] == 1]

    def trade_offs(self) -> list[Row]:
        sweep, rows = self.study.params.sweep, []
        for backbone in self.study.named(sweep.backbones):
            own = sweep.per_backbone.get(self.study.backbones[backbone].name, BackbonesSweep())
            sizes, sparsities = own.over(sweep.over(self.study.params.sae)), sorted(own.sparsities or sweep.sparsities)
            for top_k, method in product(sparsities, [*_WITH_A_SAE, *self.study.additions]):
                judged = _TWO + _NMFS if top_k == sparsities[len(sparsities) // 2] else ()
                # An interval of stability needs three runs.
                runs = max(sweep.runs, min(3, self.study.params.centroids.runs) * (method in _TWO and bool(judged)))
                rows += self._rows(backbone, [method], sizes, runs, judged, top_k=top_k)
        return rows

    def ablations(self) -> list[Row]:
        def rows(figure: str, method: str, is_judged: bool = True, **labels: Any) -> list[Row]:
            return self._rows(self.study.lead, [method], own, own.runs, [method] * is_judged, figure=figure, **labels)

        own = self.study.params.ablations
        found, ends = rows("delta", "TopK"), (min(own.deltas), max(own.deltas))
        found += [row for delta in own.deltas for row in rows("delta", "RA-SAE", delta in ends, delta=delta)]
        found += [row for kernel in KERNELS for row in rows("kernels", "JumpReLU", kernel=kernel)]
        detected = product(("LOF", "Isolation Forest", "One-class SVM"), ("inliers", "outliers"))
        for points, kept in [("K-Means", "all"), *detected, ("Convex hull", "all"), ("Random subset", "all")]:
            found += rows(
                "distillation", "A-SAE", kept != "outliers", points=points, kept=kept, top_k=own.distilled_top_k
            )
        return found

    def plausibility(self) -> list[Row]:
        own, rows = self.study.params.plausibility, []
        for backbone, size in product(self.study.named(own.backbones), own.sizes):
            judged = ("A-SAE", *_TWO) if size == max(own.sizes) else ()
            methods = ["TopK", *["A-SAE"] * (0 in own.deltas), *self.study.additions]
            rows += self._rows(backbone, methods, own, own.runs, judged, n_components=size)
            for delta in filter(None, own.deltas):
                rows += self._rows(
                    backbone, ["RA-SAE"], own, own.runs, judged * (delta == 1), n_components=size, delta=delta
                )
            rows += self._rows(backbone, [CENTROIDS, NOISE], own, 1, n_components=size, steps=0)
        return rows

    def identifiability(self) -> list[Row]:
        """Each row is fitted on every set of objects, with an atom for each object."""
        own, rows = self.study.params.identifiability, []
        small = Grids(self.study, lambda _: (0, 0))  # these fits never see the study's images
        sizes = Sizes(top_k=max(own.sparsities), max_steps=own.max_steps, batch_size=own.batch_size)
        methods, backbones = [*CLASSICAL, *_WITH_A_SAE, *self.study.additions, PROBE], self.study.named(own.backbones)
        for backbone in backbones:
            rows += small._rows(backbone, methods, sizes, 1, ("A-SAE", *_TWO), is_check=False)
        return rows + (small._rows(backbones[0], methods, sizes, 1, is_check=True) if own.full_size_sets else [])

    def concepts(self) -> list[Row]:
        return self._rows(self.study.lead, _TWO, self.study.params.concepts, 2)

    def controls(self) -> list[Row]:
        def rows(method: str, variation: str, runs: int | None = None, **labels: Any) -> list[Row]:
            judged = [method] if runs else []
            return self._rows(
                self.study.lead, [method], p.sae, runs or p.controls.runs, judged, variation=variation, **labels
            )

        p, changed = self.study.params, "a tenth of the images changed"
        found = rows("TopK", "as in Table 1", p.centroids.runs) + rows("TopK", changed, p.centroids.runs)
        found += rows("TopK", "starts at the centroids")
        for variation in ("as in Table 1", "K-Means reseeded", changed, "each feature standardised"):
            found += rows("RA-SAE", variation)
        if count := p.controls.n_centroids:
            found += rows("RA-SAE", f"{count:,} centroids", n_centroids=count)
        for variation in ("plain PyTorch", "frozen centroids", "a decoder bias"):
            found += rows("RA-SAE", variation)
        found += rows(CENTROIDS, "K-Means reseeded", steps=0) + rows(NOISE, "under a solver", steps=0)
        return found if p.ours else []

    def new_images(self) -> list[Row]:
        own, methods = self.study.params.new_images, ["TopK", RIDGE, "RA-SAE", *self.study.additions]
        pairs = dict.fromkeys(sorted(own.shares), 1) | {1.0: own.pairs}
        rows = [self._rows(self.study.lead, methods, own, 2 * count, share=share) for share, count in pairs.items()]
        return [row for part in rows for row in part if self.study.params.ours]


def _at(row: Row, length: float) -> Row:
    return row | {"length": length, "steps": math.ceil(length * row["steps"]), "runs": min(row["runs"], 2)}
