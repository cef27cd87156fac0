"""The model file: a zip archive of ``model.json`` and ``arrays.bin``."""

import json
import os
import shutil
import struct
import uuid
import zipfile
import zlib
from functools import partial
from math import inf
from pathlib import Path
from typing import IO, Any

from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skmvgam._input.parameters import check_between
from skmvgam._storage.decode import Decoder, read_arrays
from skmvgam._storage.document import link, unshared_size
from skmvgam._storage.encode import Encoder
from skmvgam._storage.migrations import FORMAT_VERSION, migrate
from skmvgam._utils.arrays import Array
from skmvgam._utils.version import __version__

# The member of the archive that holds the tree of objects.
_DOCUMENT = "model.json"
# The member that holds the bytes of all arrays, end to end.
_ARRAYS = "arrays.bin"
# The signature that a zip archive starts with.
_ZIP_START = b"PK\x03\x04"
# The signature of the record that it ends with.
_ZIP_END = b"PK\x05\x06"
# The size of that record in bytes, if the archive has no comment.
_ZIP_END_SIZE = 22
# Read and write for all, less what the user's umask forbids.
_NEW_FILE_MODE = 0o666
# What reading a damaged file may raise.
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, ValueError, TypeError, LookupError, AttributeError,
    RuntimeError, OverflowError, OSError, struct.error,
)  # fmt: skip


class _Refusal(Exception):
    """A file that is refused for a reason other than damage."""


def _check_destination(path: str | os.PathLike[str], target: Path) -> None:
    """Raise OSError unless ``target``, the resolved ``path``, can be a regular file."""
    folder = target.parent
    if not folder.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {folder} does not exist.")
    if target.exists() and not target.is_file():
        error = IsADirectoryError if target.is_dir() else FileExistsError
        raise error(f"Cannot save to {path}: it exists, and is not a regular file.")


def _write_archive(file: IO[bytes], text: str, arrays: list[Array]) -> None:
    """Write the JSON text and the bytes of the arrays as a zip archive."""
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), text)
        with archive.open(_ARRAYS, "w", force_zip64=True) as member:
            for array in arrays:
                member.write(array.tobytes())


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Store a fitted model in a versioned file that has no pickle in it.

    The write is atomic: if it is interrupted, a file already at ``path`` stays whole.

    Parameters
    ----------
    model : estimator
        A fitted skmvgam estimator, or a pipeline of them. For a model that contains any other
        estimator, use joblib.
    path : path
        The file to write.

    Examples
    --------
    >>> import tempfile
    >>> from skmvgam import MeanGAMRegressor, load, save
    >>> model = MeanGAMRegressor("x0").fit([[0], [1], [2], [3]], [0.0, 1.1, 1.9, 3.0])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(model, f"{folder}/model.skmvgam")
    ...     load(f"{folder}/model.skmvgam")
    MeanGAMRegressor(formula='x0')
    """
    encoder = Encoder()
    header = {"format": "skmvgam", "format_version": FORMAT_VERSION, "written_by": __version__}
    text = json.dumps(header | {"model": encoder.encode(model)}, allow_nan=False)
    check_is_fitted(model)

    target = Path(path).resolve()
    _check_destination(path, target)

    # The whole file is written under another name, and renaming it is atomic.
    scratch = target.with_name(f".{uuid.uuid4().hex}.tmp")
    mode = target.stat().st_mode if target.exists() else _NEW_FILE_MODE
    try:
        # It is no more open than its target, from the moment that it exists.
        with open(scratch, "xb", opener=partial(os.open, mode=mode & 0o777)) as file:
            _write_archive(file, text, encoder.arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    """Return the bytes of a member, but no more than its stated size, which may be false.

    Only uncompressed and deflated members are read, since no others can be limited in that way.
    """
    info = archive.getinfo(name)
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} has a compression that is not supported")
    with archive.open(info) as member:
        return member.read(info.file_size + 1)


def _check_signatures(file: IO[bytes]) -> None:
    """Refuse a file that does not both start and end as a zip archive does."""
    if file.read(len(_ZIP_START)) != _ZIP_START:
        raise _Refusal("is not a skmvgam model file. A pickle is opened with joblib or pickle")

    file_size = file.seek(0, os.SEEK_END)
    file.seek(max(file_size - _ZIP_END_SIZE, 0))
    if not file.read().startswith(_ZIP_END):
        raise _Refusal("is truncated, or has extra bytes at its end")


def _format_version(document: Any) -> int:
    """Return the format version of a document, and refuse one that this release cannot read."""
    version = document["format_version"]
    is_ours = document["format"] == "skmvgam"
    if not is_ours or type(version) is not int or version < 1:
        raise _Refusal("is not a skmvgam model file")
    if version > FORMAT_VERSION:
        raise _Refusal(
            f"has format version {version}, which is newer than this skmvgam's "
            f"({FORMAT_VERSION}). Upgrade skmvgam to open it"
        )
    return version


def _read(file: IO[bytes], max_bytes: int) -> Any:
    """Return the fitted estimator in an open model file of any format so far."""
    _check_signatures(file)
    with zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
        if size > max_bytes:
            raise _Refusal(
                f"is too large: it holds {size} bytes, and the limit is max_bytes={max_bytes}"
            )
        document = json.loads(_read_member(archive, _DOCUMENT))
        version = _format_version(document)
        array_bytes = _read_member(archive, _ARRAYS)

    tree = link(document["model"], earlier={})
    if unshared_size(tree, sizes={}) > max_bytes:
        raise _Refusal(f"is too large: its repeated parts exceed the limit max_bytes={max_bytes}")
    read_arrays(tree, array_bytes)
    migrate(tree, version)
    model = Decoder().decode(tree)
    if not isinstance(model, BaseEstimator):
        raise ValueError("it holds no estimator")
    check_is_fitted(model)
    return model


def load(path: str | os.PathLike[str], *, max_bytes: int = 2**32) -> Any:
    """Open a model that `save` wrote, in this or any earlier release. No code in it is run.

    Parameters
    ----------
    path : path
        The file to read.
    max_bytes : int, default=2**32
        Refuse a file whose contents are larger than this, or would be if nothing were shared.

    Returns
    -------
    estimator
        The fitted model.

    Raises
    ------
    ValueError
        If the file is damaged, too large, of a newer format, or not a model.

    Examples
    --------
    >>> import tempfile
    >>> from skmvgam import MeanGAMRegressor, load, save
    >>> model = MeanGAMRegressor("1").fit([[0], [1], [2]], [1.0, 2.0, 6.0])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(model, f"{folder}/model.skmvgam")
    ...     load(f"{folder}/model.skmvgam").predict([[5]])
    array([3.])
    """
    check_between("max_bytes", max_bytes, -1, inf, closed=True)
    with Path(path).open("rb") as file:
        try:
            return _read(file, max_bytes)
        except _Refusal as refusal:
            raise ValueError(f"{path} {refusal}.") from None
        except _DAMAGE as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(
                f"{path} is damaged, or is not a skmvgam model file: {cause}."
            ) from error
