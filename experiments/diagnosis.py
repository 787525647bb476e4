"""Plant faults in exported policies, and check each: `python -m experiments.diagnosis FOLDER`.

Finished checks are kept, so repeat the command to carry on.
"""

import csv
import re
import tomllib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import mujoco
import tomli_w
import tyro

from bipedjax.robots import policy_walker
from bipedjax.robots.diagnosis import diagnose
from experiments.policies import FILES
from experiments.robots import Row, kept


def faults(sound: dict[str, Any], model: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each fault, and the keys of a complete description that it changes."""
    joints, sides = sound["joints"], {"left": "right", "right": "left"}
    leg = "(left|right)(?=_(hip|knee|ankle))"
    yield "swapped legs", {"joints": [re.sub(leg, lambda m: sides[m[1]], j) for j in joints]}
    compiled = mujoco.MjModel.from_xml_path(str(model))
    # As from an export that gives these by name, so that only the network's order is wrong.
    keys = {"pose", "stiffness", "damping", "armature"} & sound.keys()
    named = {key: dict(zip(joints, sound[key], strict=True)) for key in keys}
    actions = {key: x for key, x in sound["actions"].items() if key != "offset"}
    in_tree = sorted(joints, key=lambda name: compiled.joint(name).id)
    yield "the model's order of joints", named | {"joints": in_tree, "actions": actions}
    yield "a tenth of the gains", {k: [x / 10 for x in sound[k]] for k in ("stiffness", "damping")}
    terms = [t | {"scale": -1} if t["name"] == "projected_gravity" else t for t in sound["terms"]]
    yield "gravity flipped", {"terms": terms}
    yield "no armature", {"armature": 0}
    for name, factor in (("twice", 2), ("a quarter of", 0.25), ("four times", 4)):
        yield f"{name} the period", {"period": factor * sound["period"]}


def check(model: Path, policy: Path, description: dict[str, Any], path: Path) -> Row:
    path.write_text(tomli_w.dumps(description), encoding="utf-8")
    walker = policy_walker(model, policy, path)
    found = diagnose(walker)
    notes = [note for note in walker.all_notes if "armature" in note]
    return {"walks": found.walks, "verdict": found.verdict, "note": " ".join(notes)}


def main(data: tyro.conf.Positional[Path], out: Path = Path("results/diagnosis")) -> None:
    """Write diagnosis.csv.

    Args:
        data: A folder with the files that the manual names, under h1/ and g1_lab/.
        out: Folder for the faulty descriptions and the table.
    """
    out.mkdir(parents=True, exist_ok=True)
    table = [["Robot", "Fault", "Walks", "Verdict", "Note on the armature"]]
    for name, files in FILES.items():
        model, policy, export = (data / file for file in files)
        sound = tomllib.loads(policy_walker(model, policy, export).description or "")
        for fault, changes in faults(sound, model):
            path = out / f"{name} {fault}.toml"
            row = kept(
                path.with_suffix(".json"), partial(check, model, policy, sound | changes, path)
            )
            table.append([name, fault, *row.values()])
    with (out / "diagnosis.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(table)


if __name__ == "__main__":
    tyro.cli(main)
