"""Real activations for the benchmarks of quality, extracted once into a working folder."""

import argparse
import ast
import sysconfig
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
import transformers

import asae
from asae.activations.store import StoreSubset
from asae.images.caltech import find_classes

DINO, RESNET, RESNET_50 = "facebook/dinov2-small", "timm/resnet18.a1_in1k", "timm/resnet50.a1_in1k"
CONTEXT, CONTEXTS_A_PASSAGE, PASSAGES, BLOCKS = 128, 8, 200, 3


@dataclass(frozen=True)
class Folders:
    caltech: Path
    imagenet: Path
    work: Path

    @classmethod
    def from_command_line(cls) -> "Folders":
        parser = argparse.ArgumentParser()
        parser.add_argument("caltech", type=Path, help="Caltech 101: a folder a class; see docs/performance.md")
        parser.add_argument("imagenet", type=Path, help="the 1,000 photographs of the `photos` profile")
        parser.add_argument("--work", type=Path, default=Path("data/benchmarks"), help="for activations")
        return cls(**vars(parser.parse_args()))

    def store(self, images: str, backbone: str = DINO, size: int = 140, layer: str | None = None) -> StoreSubset:
        out = self.work / f"{images}-{Path(backbone).name}-{layer or 'last'}"
        store = asae.extract(
            getattr(self, images), backbone, out=out, image_size=size, layer=layer, precision="float32"
        )
        return store.subset(range(len(store)))

    def other_classes(self, backbone: str, size: int = 224) -> asae.ActivationStore:
        """Every second Caltech class by name, from the second on. Defaults were chosen on the rest."""
        (links := self.work / "other-classes").mkdir(parents=True, exist_ok=True)
        for name, place in sorted(find_classes(self.caltech).items())[1::2]:
            if not (links / name).exists():
                (links / name).symlink_to(place.resolve())
        return asae.extract(links, backbone, out=self.work / f"other-{Path(backbone).name}", image_size=size)

    def text(self) -> np.ndarray:
        """(passages, tokens, d): DistilGPT2's residual stream on the docstrings of Python's standard library."""
        if not (path := self.work / "distilgpt2.npy").exists():
            np.save(path.with_name("partial.npy"), _read_docstrings())
            path.with_name("partial.npy").replace(path)
        return np.load(path, mmap_mode="r")


def other_classes(images: StoreSubset) -> StoreSubset:
    """Every second class by name, from the second on. Our recipe was chosen on the rest."""
    labels = np.array(images.store.labels)
    return images.store.subset(np.flatnonzero(np.isin(labels, np.unique(labels)[1::2])))


def _docstrings() -> str:
    holders, found = (ast.Module, ast.ClassDef, ast.FunctionDef), []
    for file in sorted(Path(sysconfig.get_path("stdlib")).glob("*.py")):
        found += [
            ast.get_docstring(node) for node in ast.walk(ast.parse(file.read_bytes())) if isinstance(node, holders)
        ]
    return "\n".join(dict.fromkeys(" ".join(text.split()) for text in found if text))


@torch.inference_mode()
def _read_docstrings() -> np.ndarray:
    name = "distilbert/distilgpt2"
    model = transformers.AutoModel.from_pretrained(name).eval()
    model.h, model.ln_f = model.h[:BLOCKS], torch.nn.Identity()
    ids = transformers.AutoTokenizer.from_pretrained(name)(_docstrings(), verbose=False)["input_ids"]
    passages = torch.tensor(ids[: PASSAGES * CONTEXTS_A_PASSAGE * CONTEXT]).view(PASSAGES, -1, CONTEXT)
    # A context's first token is huge whatever it says, and is left out, as is usual.
    return np.stack([model(part, use_cache=False).last_hidden_state[:, 1:].flatten(0, 1).numpy() for part in passages])
