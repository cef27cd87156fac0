"""Download the publishers' files once, and check them on every use."""

import hashlib
import os
from importlib.resources import files
from pathlib import Path

from sklearn.datasets import fetch_file


def cache_folder(data_home: str | os.PathLike[str] | None) -> Path:
    return Path(data_home or os.environ.get("SKMVGAM_DATA") or "~/skmvgam_data").expanduser()


def _checksums() -> dict[str, str]:
    lines = files("skmvgam.datasets").joinpath("files.sha256").read_text().splitlines()
    return {name: checksum for checksum, name in map(str.split, lines)}


def cached_file(name: str, base_url: str, folder: Path, download: bool) -> Path:
    path, checksum = folder / name, _checksums()[name]
    if path.exists():
        if hashlib.sha256(path.read_bytes()).hexdigest() != checksum:
            raise OSError(f"{path} fails its SHA-256 checksum. Delete it, to download it again.")
        return path
    advice = (
        f"{name} is not in the cache, {folder}. Run again with a network connection, or save "
        f"{base_url}{name} there. To use another folder, set data_home or SKMVGAM_DATA. "
        "skmvgam.datasets.make_net_demand() simulates data offline."
    )
    if not download:
        raise OSError(advice)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        return Path(fetch_file(base_url + name, folder, name, checksum, n_retries=0))
    except OSError as error:
        raise OSError(f"The download failed ({error}). {advice}") from error
