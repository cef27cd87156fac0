"""Download the publishers' files once, and check them on every use."""

import hashlib
import os
from importlib.resources import files
from pathlib import Path

from sklearn.datasets import fetch_file


def cache_folder(data_home: str | os.PathLike[str] | None) -> Path:
    """Return the folder that the caller names, or else the environment's, or else the default."""
    folder = data_home or os.environ.get("SKMVGAM_DATA") or "~/skmvgam_data"
    return Path(folder).expanduser()


def _checksums() -> dict[str, str]:
    """Return the SHA-256 of every file that can be downloaded, by the file's name."""
    listing = files("skmvgam.datasets").joinpath("files.sha256")
    lines = listing.read_text().splitlines()
    return {name: checksum for checksum, name in map(str.split, lines)}


def cached_file(name: str, base_url: str, folder: Path, download: bool) -> Path:
    """Return the path of a file in the cache, once its checksum has been verified.

    A file that is missing is fetched from ``base_url + name``, if ``download`` allows it.
    """
    path = folder / name
    checksum = _checksums()[name]
    if path.exists():
        found = hashlib.sha256(path.read_bytes()).hexdigest()
        if found != checksum:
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
        url = base_url + name
        return Path(fetch_file(url, folder, name, checksum, n_retries=0))
    except OSError as error:
        raise OSError(f"The download failed ({error}). {advice}") from error
