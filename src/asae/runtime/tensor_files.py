"""Checksummed safetensors files, and checkpoints built on them."""

import hashlib
import json
import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from filelock import FileLock
from torch import Tensor

from asae.errors import InputError
from asae.runtime import distributed
from asae.runtime.arithmetic import ordinary_arithmetic
from asae.runtime.files import write_bytes

CHECKPOINT_SECONDS = 10.0
log = logging.getLogger("asae")


def tensors_digest(tensors: Mapping[str, Tensor]) -> str:
    sha = hashlib.sha256()
    for name in sorted(tensors):
        tensor = tensors[name].detach().cpu().contiguous()
        sha.update(f"{name} {tensor.dtype} {tuple(tensor.shape)}".encode())
        if tensor.numel():
            sha.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return sha.hexdigest()


def save_tensors(path: Path, tensors: Mapping[str, Tensor], **notes: Any) -> None:
    write_bytes(path, serialise(tensors, **notes))


def serialise(tensors: Mapping[str, Tensor], **notes: Any) -> bytes:
    plain = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    header = json.dumps({"sha256": tensors_digest(plain), **notes}, sort_keys=True)
    return safetensors.torch.save(plain, metadata={"asae": header})


@ordinary_arithmetic
def load_tensors(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors and notes of a file from `save_tensors`, once its checksum has been confirmed."""
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            notes = json.loads((file.metadata() or {})["asae"])
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, OSError, KeyError, ValueError) as error:
        raise InputError(f"{path} is missing, truncated or damaged ({error}).") from None
    if notes.get("sha256") != tensors_digest(tensors):
        raise InputError(f"{path} is damaged: its checksum does not match.")
    return tensors, notes


class Checkpoint:
    """The resumable state of one job. `key` names the job, so that another job's state is never used."""

    def __init__(self, folder: Path | None = None, name: str = "", key: str = "") -> None:
        self.path = None if folder is None else folder / f"{name}-{key}.safetensors"
        self.key = key
        self._due = time.monotonic() + CHECKPOINT_SECONDS

    def load(self) -> dict[str, Tensor] | None:
        state = self._read()
        # No rank may overwrite the file before all have read the same one.
        distributed.barrier()
        return state

    def _read(self) -> dict[str, Tensor] | None:
        if self.path is None or not self.path.exists():
            return None
        try:
            tensors, notes = load_tensors(self.path)
        except InputError as error:
            log.warning("%s Starting this step again.", error)
            return None
        if notes.get("key") != self.key:
            log.warning("%s is from other data or settings. Starting this step again.", self.path)
            return None
        return tensors

    def save(self, state: Mapping[str, Tensor]) -> None:
        if self.path is None or not distributed.is_leader():
            return
        started = time.monotonic()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        write_bytes(self.path, serialise(state, key=self.key), contested=True)  # fits share their K-Means
        # Large states are saved less often, which keeps the cost near 2% of the run.
        self._due = time.monotonic() + max(CHECKPOINT_SECONDS, 50 * (time.monotonic() - started))

    def save_if_due(self, state: Callable[[], Mapping[str, Tensor]]) -> None:
        if self.path is not None and time.monotonic() >= self._due:
            self.save(state())

    def result(self, compute: Callable[[], Tensor]) -> Tensor:
        """For a step that is saved only once it is done."""
        with self.alone():
            if state := self.load():
                return state["result"]
            self.save({"result": (result := compute())})
        return result

    @contextmanager
    def alone(self) -> Iterator[None]:
        """A GPU's sums differ in their last bit, so one of the fits that share a step computes it for all."""
        with ExitStack() as stack:
            if self.path is not None and distributed.is_leader():
                self.path.parent.mkdir(parents=True, exist_ok=True)
                stack.enter_context(FileLock(self.path.with_suffix(".lock")))
            distributed.barrier()
            yield

    def discard(self) -> None:
        if self.path is not None and distributed.is_leader():
            self.path.unlink(missing_ok=True)
