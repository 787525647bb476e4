import os
import threading
import time

import jax
import numpy as np
import pytest
from filelock import FileLock
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from bipedjax.errors import InputError
from bipedjax.runtime import cache, compiled, eviction, programs


def doubled(x):
    return 2 * x


def load():
    """As a new process would."""
    programs._loaded.clear()
    return programs.stored_jit(doubled)(np.arange(3.0)).tolist()


@pytest.fixture
def root(tmp_path, monkeypatch):
    """An empty cache, in place of the session's."""
    names = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
    before = {name: jax.config.values[name] for name in names}
    monkeypatch.setenv("BIPEDJAX_CACHE", str(tmp_path))
    monkeypatch.setattr(programs, "_loaded", {})
    jax.config.update(names[0], None)
    cache.keep_compiled_code()
    yield tmp_path
    for name, value in before.items():
        jax.config.update(name, value)
    reset_cache()


@pytest.fixture
def locked(monkeypatch):
    """The locks that programs take."""
    taken = []

    class Watched(FileLock):
        def acquire(self, *arguments, **options):
            taken.append(self.lock_file)
            return super().acquire(*arguments, **options)

    monkeypatch.setattr(programs, "FileLock", Watched)
    return taken


def test_warm_code_loads_without_the_lock_and_evicted_code_compiles_with_it(root, locked):
    """Each also holds it for a moment, to read the traced program."""
    assert load() == [0, 2, 4] and len(locked) == 2
    assert load() == [0, 2, 4] and len(locked) == 2 + 1
    [entry] = (root / "xla").iterdir()
    entry.unlink()
    assert load() == [0, 2, 4] and len(locked) == 3 + 2
    FileLock(locked[0]).acquire(blocking=False)


def test_a_worker_that_waited_for_a_compilation_loads_it_with_the_lock_free(root):
    store, compiler = compiled.CompiledCode(root / "xla"), FileLock(root / "a.lock")
    missed, seen = threading.Event(), []

    class Waiting(FileLock):
        def acquire(self, *arguments, **options):
            missed.set()
            return super().acquire(*arguments, **options)

    def wait():
        with compiled.compiling_in_turn(lock := Waiting(root / "a.lock")):
            seen.extend([store.get("key"), lock.is_locked])

    with compiler:
        (waiter := threading.Thread(target=wait)).start()
        assert missed.wait(30)
        store.put("key", b"code")
    waiter.join()
    assert seen == [b"code", False]


@pytest.mark.parametrize("pattern", ["xla/*-cache", "programs/*.npz"])
@pytest.mark.filterwarnings("ignore:Error reading persistent")
def test_an_entry_cut_short_is_made_again_once(root, pattern, monkeypatch):
    load()
    [entry] = root.glob(pattern)
    entry.write_bytes(half := entry.read_bytes()[: entry.stat().st_size // 2])
    assert load() == [0, 2, 4] and entry.stat().st_size > 1.5 * len(half)
    monkeypatch.setattr(programs, "_trace", lambda *_: pytest.fail("traced"))
    monkeypatch.setattr(compiled.CompiledCode, "put", lambda *_: pytest.fail("compiled"))
    assert load() == [0, 2, 4]


def aged(path, days):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(bytes(1000))
    for each in (path, path.parent):
        os.utime(each, (time.time() - days * 86400,) * 2)
    return path


def test_the_cache_sheds_what_was_used_longest_ago_and_nothing_foreign(tmp_path, monkeypatch):
    name, code = "0123456789abcdef0123", f"jit_f-{'a' * 64}"
    kept = [
        aged(tmp_path / f"xla/{code}-cache", 9),
        aged(tmp_path / f"calibrations/{name}.json", 1),
        aged(tmp_path / "maps/my-site.npz", 99),
        aged(tmp_path / f"calibrations/{name}/pilot/000-008.npz", 0.5),
    ]
    shed = [
        aged(tmp_path / f"maps/{name}.npz", 5),
        aged(tmp_path / f"programs/{name}.npz", 3),
        aged(tmp_path / f"xla/.{code}-cache.0123abcd.part", 2),
        aged(tmp_path / f"calibrations/{name[::-1]}/000-008.npz", 2),
    ]
    assert compiled.CompiledCode(tmp_path / "xla").get(code)
    monkeypatch.setenv("BIPEDJAX_CACHE", str(tmp_path))
    monkeypatch.setenv("BIPEDJAX_CACHE_GB", "2.5e-6")
    cache.cache_dir("maps")
    assert [path for path in kept + shed if path.exists()] == kept


@pytest.mark.parametrize("text", ["2GB", "0", "-1", "nan"])
def test_a_bad_size_limit_is_refused(text, monkeypatch):
    monkeypatch.setenv("BIPEDJAX_CACHE_GB", text)
    with pytest.raises(InputError, match="positive number of gigabytes"):
        eviction.size_limit()
