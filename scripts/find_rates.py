"""Search a factor on each method's learning rates, and print it as a profile's `sae.rate_factors`.

Run it in a study, after `dvc repro activations`. Each fit has the size of Figure 3's judged ones, and sees nine tenths
of the training images. The rest score it, so the held-out images choose nothing.
"""

import json
import math

from asae.study import Lab, Study

FIRST, WIDENINGS, TIE = (1 / 3, 1.0, 3.0), 2, 0.001  # a tie is in R²


def best_factor(scores):
    """Of the factors that tie with the best, the nearest to 1, so that noise does not move the choice."""
    tied = [factor for factor, score in scores.items() if score >= max(scores.values()) - TIE]
    return min(tied, key=lambda factor: (abs(math.log(factor)), factor))


def search(score):
    """The grid grows by a step wherever its best factor lies at an end."""
    scores = {factor: score(factor) for factor in FIRST}
    for _ in range(WIDENINGS):
        if (best := best_factor(scores)) in (min(scores), max(scores)):
            further = best * (3 if best > 1 else 1 / 3)
            scores[further] = score(further)
    return best_factor(scores)


def main():
    lab = Lab(study := Study())

    def searched(row):
        def score(factor):
            fitted, scoring = (lab.part(row["backbone"], *shares, draw=2000) for shares in ((0.1, 1), (0, 0.1)))
            model = lab.estimator(row | {"rate_factor": factor}, run=999).fit(fitted, checkpoint=lab.cache)
            return model.score(scoring.subset(range(min(len(scoring), study.params.sae.scored_images))))

        return search(score)

    grid, chosen = lab.grids.trade_offs(), {}
    for backbone in dict.fromkeys(row["backbone"] for row in grid):
        own = [row for row in grid if row["backbone"] == backbone and row["length"] == 1]
        sparsities = sorted({row["top_k"] for row in own})
        own = [row for row in own if row["top_k"] == sparsities[len(sparsities) // 2]]
        factors = zip(own, lab.each(searched, [(row,) for row in own], backbone), strict=True)
        chosen[study.backbones[backbone].name] = {row["method"]: round(factor, 3) for row, factor in factors}
    print(f"rate_factors: {json.dumps(chosen, indent=2)}")


if __name__ == "__main__":
    main()
