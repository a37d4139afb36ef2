"""The Hugging Face hub: pinned revisions, and why a model did not load, in words that point to the remedy."""

import re
from collections.abc import Iterator
from pathlib import Path

from asae.errors import InputError

_BACKBONES = "facebook/dinov2-small or timm/resnet18.a1_in1k"
_MISFIT = re.compile(r"Missing key|Unexpected key|size mismatch|mismatched_sizes")
_UNREACHABLE = re.compile(r"Offline|LocalEntryNotFound|Connect|Timeout|Proxy|SSL")


def pinned_folder(name: str) -> str | None:
    """Where the files of `owner/model@revision` lie, once downloaded. None for any other name."""
    if not (pinned := re.fullmatch(r"([\w.-]+/[\w.-]+)@([\w.-]+)", name)) or Path(name).exists():
        return None
    from huggingface_hub import snapshot_download

    return snapshot_download(pinned[1], revision=pinned[2], allow_patterns=["*.json", "*.safetensors"])


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def why_not_loaded(name: str, error: Exception, role: str = "backbone", examples: str = _BACKBONES) -> InputError:
    if _MISFIT.search(str(error)):
        return InputError(
            f"The weights of {role} {name!r} do not fit its config.json: some are missing, left over or of "
            f"another shape. Save the model again. Reason: {' '.join(str(error).split())[:300]}"
        )
    kinds = " ".join(type(cause).__name__ for cause in _chain(error))
    statuses = {getattr(getattr(cause, "response", None), "status_code", 0) for cause in _chain(error)}
    if Path(name).is_dir():
        cause = "its folder holds no vision model that timm or transformers can build."
    elif "GatedRepo" in kinds:
        cause = "it is gated. Accept its terms on its page on the Hugging Face hub, and log in with `hf auth login`."
    elif 429 in statuses:
        cause = "the Hugging Face hub is limiting your requests. Wait a few minutes, or log in with `hf auth login`."
    elif "RepositoryNotFound" not in kinds and statuses & {401, 403}:
        cause = "the Hugging Face hub, or a proxy before it, refused access. Check your token with `hf auth whoami`."
    elif max(statuses) >= 500 or (404 not in statuses and _UNREACHABLE.search(kinds)):
        cause = (
            "the Hugging Face hub is unreachable, and the model is not in its cache. Check the connection and "
            "HF_HUB_OFFLINE, or give a local model folder."
        )
    else:
        cause = (
            "the name is unknown or private, or it is not a vision model. Check the spelling (such as "
            f"{examples}), or give a local model folder."
        )
    reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
    return InputError(f"Could not load {role} {name!r}: {cause} Reason: {reason}")
