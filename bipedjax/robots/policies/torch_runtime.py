"""Run a TorchScript file in torch, if it cannot become a JAX function."""

import copy
from pathlib import Path
from typing import Any

import numpy as np

from bipedjax.errors import InputError
from bipedjax.robots.policies.network import Ports


class TorchNetwork:
    """A `Network` for one robot. A recurrent module holds its state, so each trial copies it."""

    runtime = "torch"

    def __init__(self, path: Path, inputs: int, reason: str) -> None:
        try:
            import torch  # pyright: ignore[reportMissingImports]
        except ImportError:
            raise InputError(
                f"{path} cannot become a JAX function, as {reason}. Export it as ONNX, or install "
                "the extra `torch`."
            ) from None
        torch.set_num_threads(1)  # each core has a worker
        self.ports, self.reason = Ports("input", (1, inputs), "output"), reason
        try:
            self.module = torch.jit.load(str(path), map_location="cpu").eval()
            copy.deepcopy(self)((), np.zeros(inputs))
        except Exception as error:  # its exceptions share no base
            cause = str(error).strip().rpartition("\n")[2]  # after TorchScript's own traceback
            raise InputError(
                f"torch cannot run {path} on the {inputs} inputs of its description ({cause}). "
                "Give the exported file, and the config and the model that it was trained with."
            ) from None

    def __call__(self, state: tuple, inputs: Any) -> tuple[tuple, np.ndarray]:
        import torch  # pyright: ignore[reportMissingImports]

        with torch.no_grad():
            output = self.module(torch.from_numpy(np.array(inputs, np.float32)[None]))
        return state, output.numpy().ravel()
