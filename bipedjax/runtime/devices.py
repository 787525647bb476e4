"""Name the device that walks the trials, and notice a GPU that is left idle."""

import os
import shutil
import subprocess
import sys
from collections import Counter
from functools import cache
from importlib.metadata import entry_points
from typing import Any, NamedTuple, Protocol


class Hardware(NamedTuple):
    """What one process computes on."""

    platform: str  # as JAX names it: "cpu", "gpu" or "tpu"
    kind: str  # the model of an accelerator
    devices: int


HOST = Hardware("cpu", "CPU", 1)


class Processes(Protocol):
    def hardware(self) -> list[Hardware]:
        """An entry for each process that walks trials."""
        ...


class DeviceReport(NamedTuple):
    text: str  # for the terminal
    summary: dict[str, Any]  # for summary.json
    warning: str | None


def local_hardware() -> Hardware:
    import jax

    found = jax.local_devices()
    kind = HOST.kind if found[0].platform == "cpu" else found[0].device_kind
    return Hardware(found[0].platform, kind, len(found))


def describe_device(
    executor: Processes, on_host: bool = False, remote: bool = False
) -> DeviceReport:
    """Where `executor` walks. `on_host` is the engine's: its physics stays on the CPU.

    A `remote` executor's workers are known once they have compiled, and this machine's GPU is
    none of their concern.
    """
    processes, counts = executor.hardware(), Counter[str]()
    for each in processes:
        counts[each.kind] += 1 if on_host else each.devices
    platforms = sorted({each.platform for each in processes})
    accelerated = any(platform != "cpu" for platform in platforms)
    text = ", ".join(
        kind if kind == HOST.kind or count == 1 else f"{count} × {kind}"
        for kind, count in counts.items()
    )
    if remote:
        text = f"{text or 'Devices not yet known'}, on a dask cluster"
    if len(processes) > 1:
        text += f", in {len(processes)} processes"
    if on_host and accelerated:
        text += ", with the physics on the CPU"
    summary = {
        "platforms": platforms,
        "devices": dict(counts),
        "processes": len(processes),
        "cluster": remote,
    }
    return DeviceReport(text, summary, None if remote else _idle_gpu(accelerated, on_host))


@cache
def installed_gpus() -> list[str]:
    """The NVIDIA GPUs that the driver lists, whether or not JAX can use them."""
    if (tool := shutil.which("nvidia-smi")) is None:
        return []
    command = [tool, "--query-gpu=name", "--format=csv,noheader"]
    try:
        listed = subprocess.run(command, capture_output=True, text=True, timeout=10, check=True)
    except (OSError, subprocess.SubprocessError):
        return []
    return [line.strip() for line in listed.stdout.splitlines() if line.strip()]


def _idle_gpu(accelerated: bool, on_host: bool) -> str | None:
    if accelerated and not on_host:
        return None
    ours = local_hardware()
    gpus = installed_gpus() if ours.platform == "cpu" else [ours.kind]
    return f"This machine's {gpus[0]} is not used: {_reason(on_host)}." if gpus else None


def _reason(on_host: bool) -> str:
    import jax

    if on_host:
        return "this engine's physics runs on the CPU. Choose --sim mjx"
    if sys.platform == "win32":
        return "JAX has no CUDA plugin for Windows. Run in WSL 2, with the extra `cuda`"
    if jax.config.values["jax_platforms"] == "cpu":
        return "JAX_PLATFORMS is cpu. Unset it"
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "CUDA_VISIBLE_DEVICES hides it. Unset that"
    if not any("cuda" in plugin.name for plugin in entry_points(group="jax_plugins")):
        return "JAX has no CUDA plugin. Install the extra `cuda`"
    return "JAX's CUDA plugin did not start. Run with JAX_PLATFORMS=cuda to see why"
