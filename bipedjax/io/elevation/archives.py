"""One elevation file inside a .zip or a .gz."""

import gzip
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from bipedjax.errors import InputError

SUFFIXES = ".zip", ".gz"
MAX_UNPACKED_BYTES = 500_000_000
_MAX_SIDECAR_BYTES = 1_000_000
_SIDECARS = ".prj", ".tfw"
_NOT_DATA = re.compile(r"(^|/)(__MACOSX/|\.[^/]+$|(read_?me|licen[sc]e|metadata)[^/]*$)", re.I)


@contextmanager
def unpacked(path: Path, limits: Mapping[str, int]) -> Iterator[Path]:
    """The file in a temporary folder. `limits` gives the bytes allowed for each known suffix."""
    with tempfile.TemporaryDirectory(prefix="bipedjax-") as folder:
        unpack = _unzip if path.suffix.lower() == ".zip" else _gunzip
        yield unpack(path, Path(folder), limits)


def _gunzip(path: Path, folder: Path, limits: Mapping[str, int]) -> Path:
    target = folder / path.stem
    if target.suffix.lower() not in limits:
        raise InputError("the name does not say what it holds, as in site.csv.gz. Unpack it.")
    with gzip.open(path) as source:
        _copy(source, target, limits[target.suffix.lower()])
    for suffix in _SIDECARS:
        if (sidecar := path.with_name(target.stem + suffix)).is_file():
            shutil.copyfile(sidecar, folder / sidecar.name)
    return target


def _unzip(path: Path, folder: Path, limits: Mapping[str, int]) -> Path:
    with zipfile.ZipFile(path) as archive:
        members = {
            PurePosixPath(member.filename.replace("\\", "/")): member
            for member in archive.infolist()
            if not member.is_dir() and not _NOT_DATA.search(member.filename)
        }
        data = [name for name in members if name.suffix.lower() in limits]
        if len(data) != 1:
            names = ", ".join(name.name for name in (data or list(members))[:6]) or "nothing"
            raise InputError(
                f"the archive holds {len(data)} elevation files ({names}), and must hold one. "
                "Unpack it, and name the file to read."
            )
        if members[data[0]].flag_bits & 1:
            raise InputError("the archive needs a password. Unpack it first.")
        # Only base names are used, so that no member can be written outside the folder.
        for name, member in members.items():
            suffix = name.suffix.lower()
            if name == data[0] or (suffix in _SIDECARS and name.stem == data[0].stem):
                with archive.open(member) as source:
                    _copy(source, folder / name.name, limits.get(suffix, _MAX_SIDECAR_BYTES))
    return folder / data[0].name


def _copy(source: Any, target: Path, limit: int) -> None:
    """Counts what arrives, since an archive's own account of its size may be false."""
    with target.open("wb") as file:
        while block := source.read(1 << 20):
            if file.tell() + len(block) > limit:
                raise InputError(
                    f"{target.name} unpacks past the limit of {limit / 1e6:g} MB. Unpack it "
                    "yourself, and see what `bipedjax inspect` says of it."
                )
            file.write(block)
