"""Draw the README's figure: a shipped dictionary's concepts on the openly licensed photographs."""

import matplotlib.pyplot as plt
import pandas as pd

import asae
from asae.figures import save_gallery, use_style, write_csv
from asae.figures.explanations import smooth
from asae.figures.pictures import show_picture
from asae.images.photographs import CREDITS, photograph
from asae.uses.pretrained import SHIPPED

NAME, N_CONCEPTS = "dinov2-small-v3", 3
FOLDER = SHIPPED.parents[2] / "docs"


def main() -> None:
    use_style()
    model, shown = asae.pretrained(NAME), []
    figure, grid = plt.subplots(1 + N_CONCEPTS, len(CREDITS), figsize=(8, 6), layout="constrained")
    for title, (top, *below) in zip(CREDITS, grid.T, strict=True):
        seen = asae.explain(model, photograph(title))
        show_picture(top, seen.picture)
        for axes, concept in zip(below, seen.telling(N_CONCEPTS), strict=True):
            name = model.concepts_.loc[concept, "name"]
            show_picture(axes, seen.picture, smooth(seen.maps[concept]))
            axes.set_title(f"#{concept} {name or '(no name)'}", size=8, pad=3)
            shown.append({"photograph": title, "concept": concept, "name": name, "share": seen.shares[concept]})
    note = (
        f"Under each photograph are the first {N_CONCEPTS} concepts that “asae explain {NAME}” shows. A concept is "
        "red where it is strongest. The names are model-labelled and not edited, and some are wrong. "
        f"Photographs, cropped, from the left: {'; '.join(CREDITS.values())}."
    )
    save_gallery(figure, FOLDER, "shipped_concepts", note)
    write_csv(FOLDER / "shipped_concepts.csv", pd.DataFrame(shown))


if __name__ == "__main__":
    main()
