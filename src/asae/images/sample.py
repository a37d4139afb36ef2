"""Download the 1,000-photograph ImageNet sample at a pinned commit."""

import hashlib
import http.client
import shutil
import tempfile
import urllib.request
import zipfile
from pathlib import Path, PurePosixPath

from asae.errors import InputError
from asae.runtime.files import claim_folder, file_sha256, write_bytes

COMMIT = "bc69043e2862758a1906c6a24a792bb28c6bb2ff"
URL = f"https://github.com/EliSchwartz/imagenet-sample-images/archive/{COMMIT}.zip"
COUNT = 1000
# Over the photographs and not the archive, whose bytes GitHub does not promise to keep.
CHECKSUM = "206ae630c3e02bd01c4578ac69466c642a55690461a806ec78c0fd035df9ee0e"


def photos_checksum(folder: Path) -> str:
    sha = hashlib.sha256()
    for name in sorted(path.name for path in folder.glob("*.JPEG")):
        sha.update(name.encode() + b"\0" + bytes.fromhex(file_sha256(folder / name)))
    return sha.hexdigest()


def download_sample(folder: Path, url: str = URL, checksum: str = CHECKSUM) -> None:
    """Fill `folder` with the photographs, unless it holds them already."""
    if photos_checksum(folder) == checksum:
        return
    advice = f"Download it yourself, and put its photographs in {folder}."
    claim_folder(folder, "ImageNet sample")
    try:
        with tempfile.TemporaryFile() as archive, urllib.request.urlopen(url, timeout=60) as response:
            shutil.copyfileobj(response, archive)
            with zipfile.ZipFile(archive) as members:
                for member in members.namelist():
                    if member.endswith(".JPEG"):
                        write_bytes(folder / PurePosixPath(member).name, members.read(member))
    except (OSError, zipfile.BadZipFile, http.client.HTTPException) as error:
        raise InputError(f"Could not download {url} ({error}). {advice}") from None
    if photos_checksum(folder) != checksum:
        raise InputError(f"The photographs from {url} do not match their checksum. {advice}")
