"""Read Unitree's deploy.yaml, Isaac Lab's env.yaml, mjlab's metadata and our own TOML."""

import re
import tomllib
from pathlib import Path
from typing import Any

import yaml

from bipedjax.errors import InputError, first_line
from bipedjax.robots.policies.description import UNBOUNDED, Description, describe

Plain = dict[str, Any]
# Functions of Isaac Lab and terms of Unitree, by our names.
_SYNONYMS = {
    "generated_commands": "velocity_commands",
    "joint_vel_rel": "joint_vel",
    "keyboard_velocity_commands": "velocity_commands",
}
# mjlab stores only what its velocity task calls a term.
_MJLAB = {
    "joint_pos": "joint_pos_rel",
    "actions": "last_action",
    "command": "velocity_commands",
}
_RANGES = {"forward": "lin_vel_x", "left": "lin_vel_y", "turn": "ang_vel_z"}
_PD = "Implicit|PDActuator|DCMotor|Unitree"  # classes of actuator that have a PD loop


class _DataLoader(yaml.SafeLoader):
    """Reads what stands under a Python tag as plain data. No tag is ever run."""

    def untagged(self, _tag: str, node: yaml.Node) -> Any:
        if isinstance(node, yaml.SequenceNode):
            return self.construct_sequence(node, deep=True)
        return self.construct_mapping(node, True) if isinstance(node, yaml.MappingNode) else None


_DataLoader.add_multi_constructor("tag:yaml.org,2002:python/", _DataLoader.untagged)


def read_description(path: Path | None, metadata: dict[str, str], policy: Path) -> Description:
    """A TOML file is laid over the YAML file that it `extends`, or else over mjlab's `metadata`."""
    own = _load(path) if path and path.suffix.lower() == ".toml" else None
    export = path if own is None else None
    if path and own and "extends" in own:
        export = path.parent / str(own.pop("extends"))
    exported = _load(export) if export else None
    try:
        if exported is not None:
            table = _yaml_export(exported)
        else:
            table = _mjlab(metadata) if "observation_names" in metadata else {}
    except InputError as error:
        raise InputError(f"{export or policy}: {error}") from None
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        cause = f"it has no {error.args[0]}" if type(error) is KeyError else first_line(error)
        raise InputError(
            f"{export or policy} is not as it was exported: {cause}. Export it again, or describe "
            "the policy in TOML, as docs/reference/policies.md shows."
        ) from None
    if not (table or path):
        raise InputError(
            f"{policy} does not say what its inputs mean. Give its deploy.yaml, its env.yaml or a "
            "TOML file as --policy-config, or name your own function with --robot."
        )
    return describe(_merged(table, own or {}), str(path or policy))


def _load(path: Path) -> Plain:
    is_toml = path.suffix.lower() == ".toml"
    try:
        raw = path.read_bytes()
        table = tomllib.loads(raw.decode("utf-8-sig")) if is_toml else yaml.load(raw, _DataLoader)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except (ValueError, yaml.YAMLError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{path} is not valid {'TOML' if is_toml else 'YAML'}: {cause}.") from None
    if not raw.strip():
        raise InputError(f"{path} is empty. Give the policy's config.")
    return table if isinstance(table, dict) else {}


def _merged(base: Plain, over: Plain) -> Plain:
    sections = {"actions", "commands", "scan"} & base.keys() & over.keys()
    return base | over | {k: base[k] | over[k] for k in sections if isinstance(over[k], dict)}


def _yaml_export(table: Plain) -> Plain:
    if "joint_ids_map" in table:
        return _unitree(table)
    if "decimation" in table:
        return _isaac_lab(table)
    raise InputError(
        "it is neither Unitree's deploy.yaml, which has joint_ids_map, nor Isaac Lab's env.yaml, "
        "which has decimation. Describe the policy in a .toml file, as "
        "docs/reference/policies.md shows."
    )


def _unitree(table: Plain) -> Plain:
    """Its gains are in the order of the motors, and all else is in the policy's."""
    motors, (kind, action) = table["joint_ids_map"], _only(table["actions"], "action")
    _require_positions(kind)
    observations = dict(table["observations"])
    by_time = observations.pop("use_gym_history", False)
    terms = [_term(name, term, term.get("history_length")) for name, term in observations.items()]
    return {
        "period": table["step_dt"],
        "joints": motors,
        "pose": table["default_joint_pos"],
        **{gain: [table[gain][motor] for motor in motors] for gain in ("stiffness", "damping")},
        "history": "by-time" if by_time else "by-term",
        "actions": {key: action[key] for key in ("scale", "offset")} | _action_rest(action),
        "commands": _commands(table),
        "terms": terms,
    }


def _isaac_lab(table: Plain) -> Plain:
    robot, (_, action) = table["scene"]["robot"], _only(table["actions"], "action")
    _require_positions(action["class_type"].rpartition(":")[2])
    group = table["observations"]["policy"]
    found: Plain = {
        "period": float(table["sim"]["dt"]) * int(table["decimation"]),  # YAML reads 5e-3 as text
        "joints": "breadth-first",
        "pose": robot["init_state"]["joint_pos"],
        "imu": "com",
        "actions": {"scale": action["scale"]} | _action_rest(action),
        "commands": _commands(table),
        "terms": [],
    }
    if not action.get("use_default_offset", True):
        found["actions"]["offset"] = action["offset"]
    for name, motors in robot["actuators"].items():
        if not re.search(_PD, kind := motors["class_type"].rpartition(":")[2]):
            raise InputError(f"the actuators {name} are {kind}. Only PD servos are known.")
        for key in ("stiffness", "damping", "armature"):
            if (value := motors.get(key)) is not None:
                values = value if isinstance(value, dict) else {".*": value}
                own = _any_of(motors["joint_names_expr"])  # a pattern holds only within its group
                found.setdefault(key, {}).update(
                    {f"(?=(?:{own})$)(?:{k})": v for k, v in values.items()}
                )
    for term in group.values():
        if isinstance(term, dict):
            history = group.get("history_length")
            history = term.get("history_length") if history is None else history
            found["terms"].append(_term(term["func"].rpartition(":")[2], term, history))
            if found["terms"][-1]["name"] == "height_scan":
                found["scan"] = _ray_caster(table["scene"], term["params"])
    return found


def _ray_caster(scene: Plain, params: Plain) -> Plain:
    sensor = scene[params["sensor_cfg"]["name"]]
    pattern, offset = sensor["pattern_cfg"], sensor["offset"]
    yaw_only = sensor.get("attach_yaw_only") or sensor.get("ray_alignment") == "yaw"
    unturned = sorted(offset["rot"]) == [0, 0, 0, 1] and pattern.get("direction") == [0, 0, -1]
    if not (pattern["func"].endswith(":grid_pattern") and yaw_only and unturned):
        raise InputError("its height scan is not a grid of vertical rays that turns with the yaw.")
    return {
        "convention": "isaac_lab",
        "body": sensor["prim_path"].rpartition("/")[2],
        "size": pattern["size"],
        "resolution": pattern["resolution"],
        "centre": offset["pos"][:2],
        "fastest": pattern.get("ordering", "xy")[0],
        "offset": params.get("offset", 0.5),
    }


def _term(name: str, term: Plain, history: int | None) -> Plain:
    params, scale = term.get("params") or {}, term.get("scale")
    if term.get("modifiers"):
        raise InputError(f"the term {name} has modifiers, which are unknown. Use --robot.")
    found = {
        "name": _SYNONYMS.get(name, name),
        "scale": 1 if scale is None else scale,
        "clip": term.get("clip") or UNBOUNDED,
        "history": history or 1,
        "joints": _selection(params.get("asset_cfg") or {}),
    }
    return found | ({"period": params.get("period")} if name == "gait_phase" else {})


def _action_rest(action: Plain) -> Plain:
    clips = action.get("clip") or []
    if isinstance(clips, dict) and list(clips) != [".*"]:
        raise InputError("its actions are clipped joint by joint, which is unknown. Use --robot.")
    distinct = {tuple(ends) for ends in (clips.values() if isinstance(clips, dict) else clips)}
    if len(distinct) > 1:
        raise InputError("its actions are clipped joint by joint, which is unknown. Use --robot.")
    return {"clip": distinct.pop() if distinct else None, "joints": _selection(action)}


def _selection(entity: Plain) -> list[str] | None:
    """Isaac Lab takes the joints that match in its own order, unless told to keep the list's."""
    names = entity.get("joint_names")
    names = [names] if isinstance(names, str) else names
    if not names or names == [".*"]:
        return None
    return names if entity.get("preserve_order") else [_any_of(names)]


def _any_of(patterns: list[str]) -> str:
    return "|".join(patterns)


def _commands(table: Plain) -> Plain:
    _, command = _only(table["commands"], "command")
    ranges = command.get("limit_ranges") or command["ranges"]  # where a curriculum ends
    return {ours: ranges[theirs] for ours, theirs in _RANGES.items()}


def _only(entries: Plain, what: str) -> tuple[str, Plain]:
    used = [(name, entry) for name, entry in entries.items() if entry]
    if len(used) != 1:
        names = ", ".join(name for name, _ in used) or "none"
        raise InputError(f"it must have one {what}, and has {names}. Use --robot.")
    return used[0]


def _require_positions(kind: str) -> None:
    if kind != "JointPositionAction":
        raise InputError(f"its action is {kind}. Only JointPositionAction is known. Use --robot.")


def _mjlab(metadata: dict[str, str]) -> Plain:
    """Lists are joined by commas, and lists within them by semicolons."""

    def numbers(key: str) -> list[Any]:
        rows = [[float(x) for x in item.split(";")] for item in metadata[key].split(",")]
        return [row[0] if len(row) == 1 else row for row in rows]

    terms: list[Plain] = [
        {"name": _MJLAB.get(name, _SYNONYMS.get(name, name))}
        for name in metadata["observation_names"].split(",")
    ]
    for ours, theirs in (("scale", "scale"), ("clip", "clip"), ("history", "history_length")):
        if (key := f"observation_terms_{theirs}") in metadata:
            for term, value in zip(terms, numbers(key), strict=True):
                term[ours] = max(value, 1) if ours == "history" else value
    scale = numbers("action_scale")
    return {
        "joints": metadata["joint_names"].split(","),
        "pose": numbers("default_joint_pos"),
        "stiffness": numbers("joint_stiffness"),
        "damping": numbers("joint_damping"),
        "actions": {"scale": scale[0] if len(scale) == 1 else scale},
        "terms": terms,
    }
