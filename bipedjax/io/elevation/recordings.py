"""ROS 1 and ROS 2 recordings, read by rosbags: a GridMap or a PointCloud2 topic."""

from collections import deque
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.elevation import raw as limits
from bipedjax.io.elevation.elevation import Floats
from bipedjax.io.elevation.frames import Frames
from bipedjax.io.elevation.raw import Crop, Lattice, Raw, empty_crop, in_crop, need, require_few

SUFFIXES = ".bag", ".mcap", ".db3"
GRID_MAP, CLOUD = "grid_map_msgs/msg/GridMap", "sensor_msgs/msg/PointCloud2"
_TRANSFORMS = "tf2_msgs/msg/TFMessage", "tf/msg/tfMessage"
# Recordings of ROS 2 before Iron hold no definitions, and rosbags knows only the standard ones.
DEFINITIONS = {
    "grid_map_msgs/msg/GridMapInfo": (
        "float64 resolution\nfloat64 length_x\nfloat64 length_y\ngeometry_msgs/Pose pose"
    ),
    GRID_MAP: (
        "std_msgs/Header header\ngrid_map_msgs/GridMapInfo info\nstring[] layers\n"
        "string[] basic_layers\nstd_msgs/Float32MultiArray[] data\n"
        "uint16 outer_start_index\nuint16 inner_start_index"
    ),
}
_FIELD_TYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"), 1))
_VOXEL = 0.2  # m


def is_recording(path: Path) -> bool:
    if path.is_dir():
        return (path / "metadata.yaml").is_file()
    return path.suffix.lower() in SUFFIXES


def read_recording(path: Path, crop: Crop | None, topic: str | None) -> Raw:
    """`topic` may name a GridMap's layer too, as in /map:elevation_inpainted."""
    if path.is_file() and path.suffix not in SUFFIXES:
        raise InputError(
            f"rosbags goes by the exact extension. Rename it to {path.suffix.lower()}."
        )
    highlevel, typesys = need("rosbags.highlevel", "ros"), need("rosbags.typesys", "ros")
    types = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
    for name, definition in DEFINITIONS.items():
        types.register(typesys.get_types_from_msg(definition, name))
    name, _, layer = (topic or "").partition(":")
    with highlevel.AnyReader([path], default_typestore=types) as bag:
        name, kind, count = _choose(bag, name)
        if kind == GRID_MAP:
            raw = _from_grid_map(_last(bag, name), layer, crop)
            raw.notes.insert(0, f"Read the last of {count:,} messages on {name}.")
        elif layer:
            raise InputError(f"{name} is a point cloud, which has no layers. Pass --topic {name}.")
        else:
            raw = _from_clouds(bag, name, count, crop)
    raw.xy_unit = raw.z_unit = "metre"
    return raw


def _choose(bag: Any, name: str) -> tuple[str, str, int]:
    """The topic, the type of its messages, and their number."""
    usable = {
        topic: (topic, info.msgtype, info.msgcount)
        for topic, info in bag.topics.items()
        if info.msgtype in (GRID_MAP, CLOUD) and info.msgcount
    }
    if not usable:
        others = ", ".join(list(bag.topics)[:8]) or "none"
        raise InputError(
            f"it holds no GridMap and no PointCloud2 message (its topics: {others}). Record the "
            "map's topic."
        )
    chosen = [topic for topic in usable if name.strip("/") in ("", topic.strip("/"))]
    if len(chosen) != 1:
        listed = ", ".join(f"{t} ({n:,} {kind.split('/')[-1]})" for t, kind, n in usable.values())
        cause = f"it has no map or cloud on {name}, only" if name else "it has several topics:"
        raise InputError(f"{cause} {listed}. Choose one with --topic.")
    return usable[chosen[0]]


def _serialised(bag: Any, topic: str) -> Iterator[tuple[bytes, str]]:
    for connection, _, data in bag.messages([c for c in bag.connections if c.topic == topic]):
        yield data, connection.msgtype


def _last(bag: Any, topic: str) -> Any:
    return bag.deserialize(*deque(_serialised(bag, topic), maxlen=1)[0])


def _from_grid_map(message: Any, layer: str, crop: Crop | None) -> Raw:
    layers, info = list(message.layers), message.info
    if not layer:
        likely = ["elevation"] if "elevation" in layers else layers
        layer = likely[0] if len(likely) == 1 else ""
    if layer not in layers:
        raise InputError(
            f"the map's layers are {', '.join(layers) or 'none'}. Name the one that holds "
            "heights, as in --topic TOPIC:LAYER."
        )
    turn = info.pose.orientation
    if np.abs([turn.x, turn.y, turn.z]).max() > 1e-6:
        raise InputError(
            "the map's pose is rotated, which grid_map itself ignores, so its place is ambiguous. "
            "Record it as a point cloud."
        )
    array = message.data[layers.index(layer)]
    outer, inner = array.layout.dim
    heights = np.asarray(array.data, np.float64).reshape(outer.size, inner.size)
    if outer.label == "row_index":
        heights = heights.T
    # A ring buffer, whose indices run down x and down y from the corner where both are greatest.
    start = -int(message.inner_start_index), -int(message.outer_start_index)
    heights = np.roll(heights, start, axis=(0, 1))[::-1, ::-1]
    step, middle = float(info.resolution), info.pose.position
    if not step > 0:
        raise ValueError(f"its resolution is {step}")
    x, y = ((middle.x, middle.y) - step * (np.array(heights.shape[::-1]) - 1) / 2).tolist()
    rows, columns, lattice = Lattice((x, y), (step, step), heights.shape).window(crop)
    header = message.header if hasattr(message, "header") else info.header  # ROS 2, or ROS 1
    note = f"The heights are the layer {layer}, in the frame {header.frame_id}."
    return Raw("ROS GridMap", heights[rows, columns], lattice, notes=[note])


def _from_clouds(bag: Any, topic: str, count: int, crop: Crop | None) -> Raw:
    """Scans are joined in a frame that stands still. A map that grows is read at its last."""
    frames = Frames(
        (bag.deserialize(*message), "static" in name)
        for name, info in bag.topics.items()
        if info.msgtype in _TRANSFORMS
        for message in _serialised(bag, name)
    )
    first, last = bag.deserialize(*next(_serialised(bag, topic))), _last(bag, topic)
    own = last.header.frame_id
    frame, still = frames.base_of(own)
    raw, messages = Raw("ROS PointCloud2", np.empty((0, 3))), [last]
    if not still:
        raw.up = "-y" if "optical" in frame else "z"
        raw.notes.append(
            f"Warning: no /tf leads from {own} to a fixed frame such as map or odom, so only the "
            f"last of {count:,} messages on {topic} was read, in the frame {frame}, which may not "
            "be level."
        )
    elif count == 1 or (frame == own.strip("/") and _grew_into(_points(first), _points(last))):
        raw.notes.append(f"Read the last of {count:,} messages on {topic}, in the frame {frame}.")
    else:
        size = max(message.width * message.height for message in (first, last))
        every = 1 if crop else max(1, -(-count * size // int(0.8 * limits.MAX_POINTS)))
        messages = (bag.deserialize(*m) for m in islice(_serialised(bag, topic), 0, None, every))
        share = "" if every == 1 else f"one in {every} of the "
        raw.notes.append(f"Joined {share}{count:,} messages on {topic}, in the frame {frame}.")

    parts, corners, unplaced, total = [], [], 0, 0
    for message in messages:
        if (points := frames.place(_points(message), message.header, frame)) is None:
            unplaced += 1
        elif len(points):
            corners += [points.min(axis=0), points.max(axis=0)]
            parts.append(points[in_crop(points, crop)] if crop and raw.up == "z" else points)
            require_few(total := total + len(parts[-1]), limits.CROP_IT)
    if unplaced:
        cause = f"{unplaced:,} messages have no transform to {frame} at their time"
        if not parts:
            raise InputError(f"{cause}. Record /tf with the same clock as {topic}.")
        raw.notes.append(f"{cause}, and were left out.")
    if parts and not total:
        raise empty_crop(np.min(corners, axis=0), np.max(corners, axis=0))
    raw.values = np.concatenate([raw.values, *parts])
    return raw


def _points(message: Any) -> Floats:
    """Without the beams that hit nothing, which could not be told once they are moved."""
    fields = {field.name: field for field in message.fields}
    if not {"x", "y", "z"} <= fields.keys():
        raise InputError(f"the cloud's fields are {', '.join(fields)}. It needs x, y and z.")
    require_few(message.height * message.width, "Thin the cloud")
    if not message.height * message.width:
        return np.empty((0, 3))
    order, shape = ">" if message.is_bigendian else "<", (message.height, message.width)
    strides = max(message.row_step, message.width * message.point_step), message.point_step
    axes = [
        np.ndarray(shape, order + _FIELD_TYPES[field.datatype], message.data, field.offset, strides)
        for field in map(fields.__getitem__, "xyz")
    ]
    points = np.stack(axes, axis=-1, dtype=np.float64).reshape(-1, 3)
    return points[np.isfinite(points).all(axis=1) & points.any(axis=1)]


def _grew_into(first: Floats, last: Floats) -> bool:
    """Whether these are one map at two times. Two scans from one place differ, but not in size."""
    if len(last) < 1.5 * len(first):
        return np.array_equal(first, last)
    # Numbered voxels. Two may share a number, but too seldom to matter.
    before, after = (np.floor(p / _VOXEL) @ (1, 2**17, 2**34) for p in (first, last))
    return not len(first) or bool(np.isin(before, after).mean() > 0.9)
