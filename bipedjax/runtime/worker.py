"""A worker process: `python -m bipedjax.runtime.worker CORE [MODULE...]`, fed through pipes.

CORE is the one to pin to, or `any`.
"""

import atexit
import ctypes
import gc
import importlib
import os
import pickle
import queue
import signal
import sys
import threading
import traceback
from functools import partial
from typing import IO, Any

# With one thread XLA runs batched factorisations inline; with two, they can wait on each other for
# ever. Without asynchronous dispatch, that thread is the caller's own.
ONE_THREAD = {
    "PJRT_NPROC": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "JAX_CPU_ENABLE_ASYNC_DISPATCH": "false",
}


def send(pipe: IO[bytes], message: Any) -> None:
    pickle.dump(pickle.dumps(message), pipe)
    pipe.flush()


def receive(pipe: IO[bytes]) -> bytes:
    """The next message, still pickled. Raises EOFError once the other end has gone."""
    try:
        return pickle.load(pipe)
    except pickle.UnpicklingError:  # it went in mid-message
        raise EOFError from None


def spare_tracing() -> None:
    """Settings for a process of our own, before it imports JAX. A library may not make them.

    Tracing makes millions of objects, little garbage, and a traceback for each operation.
    """
    gc.set_threshold(2_000_000, 5, 10)
    atexit.register(gc.freeze)  # or Python would search them all as it exits
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")


def release_memory() -> None:
    """glibc would otherwise keep the gigabyte that compiling Digit's loop took."""
    gc.collect(1)
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def pin_this_thread(core: int) -> None:
    """Threads inherit their cores, so XLA's compiler first starts its own, which may use all."""
    import jax

    jax.jit(lambda x: x + 1)(0)
    os.sched_setaffinity(0, {core})


def main() -> None:
    os.environ.update(ONE_THREAD)
    spare_tracing()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a library's prints must not enter the replies
    # On Windows, loading NumPy's libraries waits for any read of standard input to end.
    requests = os.fdopen(os.dup(0), "rb")
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    tasks: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                tasks.put(receive(requests))
        finally:
            os._exit(0)  # the pipe closes when the parent ends, even by kill -9

    threading.Thread(target=listen, daemon=True).start()
    for module in sys.argv[2:]:
        importlib.import_module(module)
    gc.freeze()  # modules are never garbage
    if sys.argv[1] != "any":
        pin_this_thread(int(sys.argv[1]))
    while True:
        task, answer = tasks.get(), True
        try:
            function, arguments, answer = pickle.loads(task)
            tell = partial(send, replies) if answer else lambda message: None
            result = function(*arguments, lambda news, tell=tell: tell(("progress", news)))
            release_memory()
            tell(("result", result))
        except Exception as error:
            error.add_note(traceback.format_exc())
            if answer:
                send(replies, ("error", error))


if __name__ == "__main__":
    main()
