"""Trained policies as they were exported: their networks, their descriptions, and their walkers."""

from pathlib import Path
from typing import TYPE_CHECKING

from bipedjax.errors import InputError

if TYPE_CHECKING:
    from bipedjax.robots.walker import Walker


def policy_walker(
    model: str | Path, policy: str | Path, config: str | Path | None = None
) -> "Walker":
    """From an MJCF or a URDF, an ONNX or TorchScript file, and what `--policy-config` takes."""
    try:
        from bipedjax.robots.policies.walker import make_walker

        return make_walker(model, Path(policy), Path(config) if config else None)
    except ModuleNotFoundError as error:
        raise InputError(
            f"An exported policy needs {error.name}. Install the extra `policies`."
        ) from None
