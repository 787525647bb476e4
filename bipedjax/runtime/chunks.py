"""A folder of finished chunks. Each is whole or absent, and its name says which trials it has."""

import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.storage import FORMAT, atomic, open_arrays, read_arrays, write_arrays
from bipedjax.runtime.arrays import Arrays, is_per_step, join, pad_steps

MOST_OPEN = 32  # chunks


class Chunks:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def finished(self) -> list[range]:
        names = (path.stem.split("-") for path in sorted(self.folder.glob("[0-9]*-[0-9]*.npz")))
        return [range(int(first), int(stop)) for first, stop in names]

    def discard_damaged(self) -> list[Path]:
        damaged = []
        for path in self.folder.glob(".*.part"):
            path.unlink()
        for span in self.finished():
            try:
                read_arrays(self._path(span))
            except InputError:
                self._path(span).unlink()
                damaged.append(self._path(span))
        return damaged

    def missing(self, trials: int, size: int) -> list[range]:
        """The trials still to run, in spans of at most `size`."""
        spans, reached = [], 0
        for done in [*self.finished(), range(trials, trials)]:
            firsts = range(reached, done.start, size)
            spans += [range(first, min(first + size, done.start)) for first in firsts]
            reached = done.stop
        return spans

    def save(self, span: range, arrays: Arrays) -> None:
        write_arrays(self._path(span), arrays)

    def __iter__(self) -> Iterator[Arrays]:
        return (read_arrays(self._path(span)) for span in self.finished())

    def records(self) -> Arrays:
        """All trials in memory. They must have no traces."""
        return join(list(self))

    def named(self, prefix: str) -> Arrays:
        """The arrays whose names begin so, which are each in one chunk."""
        found = {}
        for span in self.finished():
            with open_arrays(self._path(span)) as stored:
                found |= {name: stored[name] for name in stored.files if name.startswith(prefix)}
        return found

    def column(self, name: str) -> np.ndarray:
        """One per-trial field, for all trials."""
        return np.concatenate([self._read(span, name) for span in self.finished()])

    def texts(self, name: str) -> list[str]:
        """The distinct texts that chunks hold under a name. An earlier release's may hold none."""
        found = set()
        for span in self.finished():
            with suppress(KeyError), np.load(self._path(span)) as stored:
                found.update(stored[name].tolist())
        return sorted(found - {""})

    def merge(self, path: Path, advance: Callable[[float], None]) -> None:
        """Write the records as one .npz, holding only one field of one chunk at a time."""
        spans = self.finished()
        with ExitStack() as files:
            # Opening costs more than reading, but a process may have only so many files open.
            held = {s: files.enter_context(open_arrays(self._path(s))) for s in spans[:MOST_OPEN]}

            def read(span: range, name: str) -> np.ndarray:
                return held[span][name] if span in held else self._read(span, name)

            steps = max(read(span, "active").shape[1] for span in spans)
            names = [name for name in held[spans[0]].files if name != "format" and "/" not in name]
            archive = files.enter_context(zipfile.ZipFile(files.enter_context(atomic(path)), "w"))
            with archive.open("format.npy", "w") as entry:
                np.lib.format.write_array(entry, np.array(FORMAT))
            for done, name in enumerate(names):
                with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                    for span in spans:
                        values = read(span, name)
                        values = pad_steps(values, steps) if is_per_step(name) else values
                        if span is spans[0]:
                            shape = (spans[-1].stop, *values.shape[1:])
                            header = {"descr": values.dtype.str, "fortran_order": False}
                            np.lib.format.write_array_header_1_0(entry, header | {"shape": shape})
                        entry.write(values.tobytes())
                advance((done + 1) / len(names))

    def _read(self, span: range, name: str) -> np.ndarray:
        with open_arrays(self._path(span)) as stored:
            return stored[name]

    def _path(self, span: range) -> Path:
        return self.folder / f"{span.start:09}-{span.stop:09}.npz"
