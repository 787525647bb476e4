"""The `bipedjax` command. Nothing heavy is imported until a command's options have parsed."""

import importlib
import io
import os
import signal
import sys
from collections.abc import Sequence

from bipedjax.errors import InputError, is_broken_pipe, is_out_of_memory
from bipedjax.runtime.worker import spare_tracing

# Each is a module in this folder with `main(arguments)`, which may return an exit status.
COMMANDS = {
    "run": "Walk a batch of robots over a terrain, and report what happened",
    "inspect": "Show what is read from an elevation file",
    "map": "Fit, calibrate and store a map of an elevation file",
    "plan": "Plan footsteps on a map or a survey",
    "refine": "Say where to measure next, to firm up a route",
    "calibrate": "Calibrate on many sites, for use on another",
    "certify": "Bound the probability that a whole route succeeds",
    "sweep": "Run every combination of some settings, and tabulate them",
    "compare": "Say which of two runs is better",
    "margins": "Find how much delay, noise or other fault a route tolerates",
    "check": "Walk your robot on level ground, and find what keeps it from walking",
    "limits": "Measure the slope, ledge and roughness that a robot crosses",
    "tune": "Tune delta and the weights by gradient",
    "report": "Draw a finished run again",
    "replay": "Render one trial of a finished run",
    "throughput": "Time batches of several sizes on this machine's device",
}
USAGE = "\n".join(
    [
        "usage: bipedjax COMMAND [OPTIONS]\n",
        "Safe biped navigation over uncertain terrain.\n",
        *(f"  {name:12}{purpose}" for name, purpose in COMMANDS.items()),
        "\n`bipedjax COMMAND --help` lists a command's options.",
    ]
)
OUT_OF_MEMORY = (
    "Out of memory. Close other programs, or ask for less: a smaller --crop, a thinned file, "
    "fewer --workers, or a smaller --batch."
)


def main(arguments: Sequence[str] | None = None) -> int:
    _prepare_process()
    name, *options = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if name in ("-h", "--help"):
        print(USAGE)
        return 0
    if name == "--version":
        from importlib.metadata import version

        print(version("bipedjax"))
        return 0
    if name not in COMMANDS:
        return _fail(f"Unknown command {name!r}. Choose from {', '.join(COMMANDS)}.", 2)
    try:
        return importlib.import_module(f"bipedjax.cli.{name}").main(options) or 0
    except InputError as error:
        return _fail(str(error), 2)
    except Exception as error:
        if is_broken_pipe(error):
            return 1
        if is_out_of_memory(error):
            return _fail(OUT_OF_MEMORY, 1)
        if not isinstance(error, OSError):
            raise
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error), 1)
    except KeyboardInterrupt:
        return _fail("Interrupted. The same command resumes from saved work.", 128 + signal.SIGINT)


def _prepare_process() -> None:
    """Settings that a command may make, and a library may not."""
    # JAX would take 75% of a GPU at once, even to prepare a run for the C engine or a cluster.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    spare_tracing()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Windows gives redirected output a code page that has no δ.
            settled = stream.isatty() or os.environ.get("PYTHONIOENCODING")
            stream.reconfigure(encoding=None if settled else "utf-8", errors="backslashreplace")


def _fail(message: str, status: int) -> int:
    print(f"bipedjax: {message}", file=sys.stderr)
    return status
