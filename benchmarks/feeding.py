"""The speed of batches from a large store. Writes benchmarks/feeding.md."""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import torch

import asae
from asae.activations import buffering
from asae.activations.shards import write_shard
from asae.activations.store import MANIFEST, manifest_checksum
from asae.activations.tokens import Standardised
from asae.figures.tables import markdown
from asae.runtime.files import write_json
from asae.runtime.machine import describe_hardware
from benchmarks.harness import Measured, Row, isolated, seconds, verdict

BATCH, WIDTH, GRID, N_SHARDS, IMAGES_A_SHARD = 16384, 768, [14, 14], 128, 200
PAGE = """# Feeding from a large store

Written by `make bench-feeding` on {}.

Five million random tokens of 768 features in float16 are read in batches of 16,384, and timed from the third buffer
on. Each row is the median of three, and the cached ones have one core. A GPU standardises its batches itself. For a
cold cache the system is told to forget the files, which a virtual machine's host may still hold.

{}"""


def _write_large_store(source: Path, out: Path) -> None:
    """Random numbers in float16, under another store's manifest."""
    store, count = asae.ActivationStore(source), N_SHARDS * IMAGES_A_SHARD
    tokens = torch.randn(IMAGES_A_SHARD, GRID[0] * GRID[1], WIDTH).half()
    shards = [write_shard(out / f"{n}.bin", [tokens], 1, WIDTH) | {"images": len(tokens)} for n in range(N_SHARDS)]
    names = list(map(str, range(count)))
    manifest = store.manifest | {"shards": shards, "paths": names, "image_digests": names}
    manifest |= {"dtype": "float16", "has_cls": False, "head": None, "width": WIDTH, "grid": GRID}
    manifest |= {"mean": [0] * WIDTH, "squares": [count * tokens.shape[1]] * WIDTH}
    write_json(out / MANIFEST, manifest | {"checksum": manifest_checksum(manifest)})


def _forget(folder: Path) -> None:
    for path in folder.glob("*.bin"):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _read_in_order(folder: Path) -> None:
    piece = bytearray(1 << 22)
    for path in folder.glob("*.bin"):
        with path.open("rb", buffering=0) as file:
            while file.readinto(piece):
                pass


def _rows_a_second(folder: Path, how: str) -> float:
    if "cached" in how:
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    torch.set_num_threads(1)
    data = Standardised(store := asae.ActivationStore(folder), torch.device("cpu"))
    for shard in store._shards:
        shard.check(content=True)
    if "cold" in how:
        _forget(folder)
    if "in order" in how:
        return store.n_tokens / seconds(lambda: _read_in_order(folder))
    if "standardised" not in how:  # as a GPU gets them
        data._standardise = lambda raw: raw
    batches = data.batches(range(store.n_tokens // BATCH), BATCH, 0)
    # The time of whole buffers, once the first two have their memory, and before the reading ahead stops.
    steps = buffering.buffer_rows(*store.shape) // BATCH
    return BATCH / seconds(lambda: next(batches), 4 * steps, warm_up=2 * steps + 1)


def _median(folder: Path, how: str) -> Measured:
    return sorted(isolated(_rows_a_second, folder, how) for _ in range(3))[1]


def speed(source: Path) -> Iterator[Row]:
    with tempfile.TemporaryDirectory(dir=source.parent) as scratch:
        isolated(_write_large_store, source, folder := Path(scratch))
        disk = _median(folder, "cold, in order").value
        yield {"reading": "whole files, cold cache", "million rows/s": round(disk / 1e6, 2), "target": "", "MB": ""}
        for how, least in (("cached", 1e6), ("cached, and standardised", 1e6), ("cold cache", disk / 2)):
            rate, megabytes = _median(folder, how)
            target = verdict(f"{least / 1e6:.2f}", rate >= least)
            yield {
                "reading": f"batches, {how}",
                "million rows/s": round(rate / 1e6, 2),
                "target": target,
                "MB": megabytes,
            }


def _small_store(out: Path) -> Path:
    photos = Path(__file__).parents[1] / "data/open-photos/demo"
    return asae.extract(photos, "timm/resnet18.a1_in1k", out=out, image_size=64).folder


def main() -> None:
    store = isolated(_small_store, Path("data/bench/small")).value
    table = markdown(pd.DataFrame(speed(store), dtype=object))
    Path(__file__).with_suffix(".md").write_text(PAGE.format(describe_hardware(), table))


if __name__ == "__main__":
    main()
