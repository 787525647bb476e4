"""Match a description to a model: its joints by name, and one value for each."""

import re

import mujoco
import numpy as np

from bipedjax.errors import InputError
from bipedjax.robots.importing import breadth_first, motor_joints, robot_joints
from bipedjax.robots.policies.description import Description, PerJoint


def policy_joints(description: Description, model: mujoco.MjModel) -> tuple[list[str], str]:
    """The model's names, in the policy's order, and a sentence if that order was inferred."""
    given, names = description.joints, [model.joint(joint).name for joint in range(model.njnt)]
    known, inferred = [names[joint] for joint in robot_joints(model)], ""
    if not all(known):
        raise InputError("The model has joints with no name. Name them all.")
    if given == "breadth-first":
        found, gains = [names[joint] for joint in breadth_first(model)], description.stiffness
        if isinstance(gains, dict):
            found = [name for name in found if any(_matches(key, name) for key in gains)]
        inferred = "The joints were taken breadth first, as Isaac Lab orders them"
    elif given and isinstance(given[0], int):
        motors = {index: names[j] for index, j in enumerate(motor_joints(model)) if j >= 0}
        if absent := [index for index in given if motors.get(int(index)) not in known]:
            raise InputError(
                f"The policy drives motor number {absent[0]}, and the model has no such motor on a "
                f"joint among its {model.nu}. Give the model that the policy was trained on."
            )
        found = [motors[int(index)] for index in given]
        inferred = "If the model numbers its motors as the real robot does, the policy's joints are"
    else:
        found = select(list(map(str, given)), known, "joints")
    if not found or len(set(found)) < len(found):
        raise InputError(
            f"The policy's joints must name each of the model's once. It has: {', '.join(known)}."
        )
    return found, inferred and f"{inferred}: {', '.join(found[:3])} and so on."


def select(patterns: list[str] | None, joints: list[str], key: str) -> list[str]:
    """Those that match each pattern in turn, or all."""
    found = []
    for pattern in patterns or ():
        if not (matching := [name for name in joints if _matches(pattern, name)]):
            raise InputError(
                f"The policy's {key} name {pattern}, which is none of these joints of the model: "
                f"{', '.join(joints)}. Give the model that it was trained on, or rename them."
            )
        found += [pattern] if pattern in joints else matching
    return joints if patterns is None else found


def per_joint(
    values: PerJoint, joints: list[str], key: str, absent: float | list[float] = np.nan
) -> list[float]:
    """`absent` is for the joints that a table leaves out. By default none may be."""
    found = np.array(np.broadcast_to(absent, len(joints)), float)
    if isinstance(values, dict):
        for pattern, value in values.items():
            found[[joints.index(name) for name in select([pattern], joints, key)]] = value
    elif isinstance(values, list) and len(values) != len(joints):
        raise InputError(
            f"The policy's {key} has {len(values)} values for {len(joints)} joints. Give one each."
        )
    else:
        found[:] = values
    if np.isnan(found).any():
        raise InputError(f"The policy gives no {key} for {joints[np.isnan(found).argmax()]}.")
    return found.tolist()


def _matches(pattern: str, name: str) -> bool:
    """A robot's USD often names its joints without the MJCF's suffix, and mjlab adds a prefix."""
    try:
        forms = name, name.removesuffix("_joint"), f"robot/{name}"
        return pattern == name or any(re.fullmatch(pattern, form) for form in forms)
    except re.error as error:
        raise InputError(f"{pattern} is neither a joint's name nor a pattern: {error}.") from None
