"""What refitted codes give and cost, beside the other recipes. Writes benchmarks/refit.md."""

import ast
import sys
import sysconfig
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import transformers
from joblib import Parallel, delayed, parallel_config

import asae
from asae.dictionaries.atoms import FreeDictionary
from asae.figures.tables import markdown
from asae.images.caltech import find_classes
from asae.images.folder import split_images
from asae.runtime.machine import describe_hardware
from asae.scores.detection import class_ap
from asae.scores.reproducibility import TRUSTED_ABOVE
from benchmarks.harness import verdict

RIVAL_RATE = 0.08  # over √d: the rate that gave TopK its best R² on the tuning classes
WORK, _HAVE_DOCSTRINGS = Path("data/bench/refit"), (ast.Module, ast.ClassDef, ast.FunctionDef)
OURS, CONTROL = "Refitted Semi-NMF", "TopK, refitted"
PAGE = """# Refitted codes

Written by `make bench-refit` on {hardware}. Each method is fitted on two disjoint halves of the images, with 32 active
codes and otherwise its defaults, and scored on a held-out eighth. The images are every second class of Caltech 101,
from the second on, which had no part in choosing any default. The text is the docstrings of Python's standard library,
after three blocks of DistilGPT2. *Return* is the share of atoms whose partner has a cosine above 0.8. The time is
processor time on one thread. "TopK, refitted" keeps TopK's atoms and solves for the codes.

{table}
Targets for refitted Semi-NMF, at the default size on DINOv2-small:

{targets}
"""


class SolvedCodes(asae.SemiNMF):
    def _dictionary(self, job):
        return FreeDictionary(torch.tensor(self.atoms)), None


def compare(name, data, n_atoms):
    def part(chosen):
        return data[np.sort(chosen)] if isinstance(data, np.ndarray) else data.subset(np.sort(chosen))

    train, unseen = split_images(len(data), 1 / 8, seed=0)
    order, held_out = np.random.default_rng(0).permutation(train), part(unseen)
    methods = {
        "TopK": lambda: asae.SAE(n_atoms, learning_rate=RIVAL_RATE / data.shape[-1] ** 0.5),
        CONTROL: lambda: SolvedCodes(n_atoms, refit=True, max_steps=0),
        "Primed RA-SAE": lambda: asae.ArchetypalSAE(n_atoms),
        "Primed RA-SAE, refined": lambda: asae.ArchetypalSAE(n_atoms, refinements=2),
        OURS: lambda: asae.SemiNMF(n_atoms, refit=True),
    }
    rows, fitted = [], {}
    for method, build in methods.items():
        runs, started = [build().set_params(top_k=32, random_state=run) for run in (0, 1)], time.process_time()
        for run, model in enumerate(runs):
            model.atoms = fitted["TopK"][run].components_ if method == CONTROL else None
            model.fit(part(order[run::2]))
        seconds, fitted[method], scores = (time.process_time() - started) / 2, runs, asae.reproducibility(runs)
        has_classes = not isinstance(data, np.ndarray)
        rows.append(
            {"Tokens": name, "Atoms": n_atoms, "Method": method, "Stability": scores.mean()}
            | {"Return": np.mean(scores > TRUSTED_ABOVE), "R²": np.mean([run.score(held_out) for run in runs])}
            | {"Class AP": np.mean([class_ap(run, part(train), held_out) if has_classes else np.nan for run in runs])}
            | {"Seconds": np.nan if method == CONTROL else seconds}
        )
    return pd.DataFrame(rows)


def targets(rows):
    ours, topk, primed = (rows.set_index("Method").loc[name] for name in (OURS, "TopK", "Primed RA-SAE"))
    checks = {
        "twice TopK's return": ours["Return"] >= 2 * topk["Return"],
        "more return than the primed recipe": ours["Return"] > primed["Return"],
        "TopK's R² + 0.02": ours["R²"] >= topk["R²"] + 0.02,
        "class AP within 0.02 of TopK's": ours["Class AP"] >= topk["Class AP"] - 0.02,
        "under twice TopK's time": ours["Seconds"] < 2 * topk["Seconds"],
    }
    return "\n".join(f"- {verdict(target, is_met)}" for target, is_met in checks.items())


def other_classes(caltech, backbone, size=224):
    (links := WORK / "other-classes").mkdir(parents=True, exist_ok=True)
    for name, place in sorted(find_classes(caltech).items())[1::2]:
        if not (links / name).exists():
            (links / name).symlink_to(place.resolve())
    return asae.extract(links, backbone, out=WORK / Path(backbone).name, image_size=size)


@torch.inference_mode()
def text(name="distilbert/distilgpt2"):
    """200 passages of eight contexts. A context's first token is huge whatever it says, and is left out."""
    trees = (ast.parse(file.read_bytes()) for file in sorted(Path(sysconfig.get_path("stdlib")).glob("*.py")))
    holders = (node for tree in trees for node in ast.walk(tree) if isinstance(node, _HAVE_DOCSTRINGS))
    words = "\n".join(dict.fromkeys(" ".join(one.split()) for one in map(ast.get_docstring, holders) if one))
    ids = transformers.AutoTokenizer.from_pretrained(name)(words, verbose=False)["input_ids"]
    model = transformers.AutoModel.from_pretrained(name).eval()
    model.h, model.ln_f = model.h[:3], torch.nn.Identity()
    passages = torch.tensor(ids[: 200 * 8 * 128]).view(200, 8, 128)
    return np.stack([model(part, use_cache=False).last_hidden_state[:, 1:].flatten(0, 1).numpy() for part in passages])


def main(caltech):
    dino = other_classes(caltech, "facebook/dinov2-small", 140)
    trials = [
        ("DINOv2-small", dino, 1920),
        ("DINOv2-small", dino, 512),
        ("ViT-B", other_classes(caltech, "google/vit-base-patch16-224"), 512),
        ("ResNet-50", other_classes(caltech, "timm/resnet50.a1_in1k"), 512),
        ("DistilGPT2", text(), 512),
    ]
    with parallel_config("loky", inner_max_num_threads=1):
        tables = Parallel(-1)(delayed(compare)(*trial) for trial in trials)
    table = markdown(pd.concat(tables).round(3).round({"Seconds": 0}).astype(object).fillna("–"))
    page = PAGE.format(hardware=describe_hardware(), table=table, targets=targets(tables[0]))
    Path(__file__).with_suffix(".md").write_text(page, "utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
