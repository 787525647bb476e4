"""`bipedjax check`."""

from dataclasses import dataclass
from pathlib import Path

from bipedjax.cli.display import Terminal, say, show_table
from bipedjax.cli.options import WithRobot, parse
from bipedjax.config import Config
from bipedjax.errors import InputError
from bipedjax.io.storage import atomic, refuse_overwrite


@dataclass(frozen=True, kw_only=True)
class Check(WithRobot):
    """Stand your robot up and walk it on level ground. If it fails, find the likely cause."""

    model: str | None = None
    """Its MJCF or URDF."""
    policy: str | None = None
    """Its ONNX or TorchScript file, or the weights for the function of --robot."""
    policy_config: str | None = None
    """That policy's deploy.yaml or env.yaml, or a description in TOML."""
    out: Path | None = None
    """Write the description that was used, as TOML that --policy-config takes."""
    overwrite: bool = False
    """Replace what --out holds."""


def main(arguments: list[str]) -> int:
    command = parse(Check, "check", arguments)
    if command.robot is None and command.policy is None:
        raise InputError("check needs your robot. Give --model and --policy, or --robot.")
    if command.out:
        if command.robot:
            raise InputError("--out writes an exported policy's description. Drop it or --robot.")
        refuse_overwrite(command.out, command.overwrite)
    from bipedjax.robots.diagnosis import diagnose
    from bipedjax.study.plants import find_walker

    files = {name: getattr(command, name) for name in ("model", "policy", "policy_config")}
    config, terminal = Config(sim="mujoco", **files), Terminal()
    walker = find_walker(config, command.walker)
    for note in walker.all_notes:
        terminal.notice(note)
    if command.out and walker.description:
        with atomic(command.out) as file:
            file.write(walker.description.encode())
    with terminal.stage("Walking on level ground"):
        found = diagnose(walker)
    rows = (
        (name, _triple(asked), _triple(done) if fell is None else f"fell after {fell:.1f} s")
        for name, asked, done, fell in found.tracking
    )
    show_table("Forward m/s, left m/s, turn rad/s", ("", "Command", "Result"), rows)
    say("\n".join([found.verdict, *found.remarks]))
    return int(not found.walks)


def _triple(values: tuple[float, float, float]) -> str:
    return " ".join(f"{value:z5.2f}" for value in values)
