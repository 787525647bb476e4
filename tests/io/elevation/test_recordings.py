"""ROS recordings and E57 files, written here by their own libraries."""

import sqlite3
from contextlib import closing

import numpy as np
import pye57
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scipy.spatial.transform import Rotation

from bipedjax.cli import main
from bipedjax.errors import InputError
from bipedjax.io.elevation import e57, raw
from bipedjax.io.elevation.read import read_elevation
from bipedjax.io.elevation.recordings import DEFINITIONS, GRID_MAP


def height(x, y):
    return 0.05 * x + 0.02 * y**2


def ground(x0, x1, count=300):
    places = np.random.default_rng([x0, x1]).uniform((x0, 0), (x1, 2), (count, 2))
    return np.column_stack([places, height(*places.T)])


def assert_same(found, *parts):
    expected = np.vstack(parts)
    np.testing.assert_allclose(*(p[np.argsort(p[:, 0])] for p in (found, expected)), atol=1e-5)


class Ros:
    """Messages of one version of ROS."""

    def __init__(self, version):
        self.one = version == 1
        self.store = get_typestore(Stores.ROS1_NOETIC if self.one else Stores.ROS2_HUMBLE)
        definitions = dict(DEFINITIONS)
        if self.one:  # which has the header inside the info
            header, definitions[GRID_MAP] = definitions[GRID_MAP].split("\n", 1)
            definitions[GRID_MAP + "Info"] = f"{header}\n{definitions[GRID_MAP + 'Info']}"
            definitions["tf2_msgs/msg/TFMessage"] = "geometry_msgs/TransformStamped[] transforms"
        for name, text in definitions.items():
            self.store.register(get_types_from_msg(text, name))

    def make(self, name, *values):
        return self.store.types[name.replace("/", "/msg/")](*values)

    def header(self, frame, time):
        stamp = self.make("builtin_interfaces/Time", int(time), round(time % 1 * 1e9))
        return self.make("std_msgs/Header", *[0] * self.one, stamp, frame)

    def grid_map(self, lift=0.0, layers=("variance", "elevation")):
        """8 by 6 cells of 0.5 m about (3, -1), filled cell by cell as grid_map indexes them."""
        buffer = np.empty((8, 6), np.float32)
        for i, j in np.ndindex(8, 6):
            buffer[(i + 3) % 8, (j + 1) % 6] = lift + height(4.75 - 0.5 * i, 0.25 - 0.5 * j)
        buffer[3, 1] = np.nan
        sizes = ("column_index", 6, 48), ("row_index", 8, 8)
        dims = [self.make("std_msgs/MultiArrayDimension", *size) for size in sizes]
        layout = self.make("std_msgs/MultiArrayLayout", dims, 0)
        data = [
            self.make("std_msgs/Float32MultiArray", layout, k * buffer.ravel("F")) for k in (2, 1)
        ]
        middle = self.make("geometry_msgs/Point", 3, -1, 0)
        turn = self.make("geometry_msgs/Quaternion", 0, 0, 0, 1)
        header, pose = [self.header("map", 1)], self.make("geometry_msgs/Pose", middle, turn)
        info = self.make("grid_map_msgs/GridMapInfo", *header * self.one, 0.5, 4, 3, pose)
        rest = info, list(layers), [], data, 3, 1
        return self.make("grid_map_msgs/GridMap", *header * (not self.one), *rest)

    def cloud(self, points, frame="map", time=1, kind="<f4"):
        """Two padded rows, with another field before z, y and x."""
        size, code = int(kind[-1]), {"4": 7, "8": 8}[kind[-1]]
        rows = np.insert(points[:, ::-1], 0, 9, axis=1).astype(kind).reshape(2, -1)
        data = np.pad(rows.view(np.uint8), ((0, 0), (0, 8)))
        fields = [
            self.make("sensor_msgs/PointField", name, i * size, code, 1)
            for i, name in enumerate(["intensity", *"zyx"])
        ]
        shape = self.header(frame, time), 2, len(points) // 2, fields, kind[0] == ">"
        steps = 4 * size, data.shape[1]
        return self.make("sensor_msgs/PointCloud2", *shape, *steps, data.ravel(), False)

    def tf(self, parent, child, time, shift, turn):
        shift = self.make("geometry_msgs/Vector3", *shift)
        turn = self.make("geometry_msgs/Quaternion", *turn.as_quat())
        pose = self.make("geometry_msgs/Transform", shift, turn)
        stamped = self.make(
            "geometry_msgs/TransformStamped", self.header(parent, time), child, pose
        )
        return self.make("tf2_msgs/TFMessage", [stamped])

    def write(self, folder, topics, storage="MCAP"):
        path = folder / ("walk.bag" if self.one else "walk")
        options = {"version": 9, "storage_plugin": rosbag2.StoragePlugin[storage]}
        serialise = self.store.serialize_ros1 if self.one else self.store.serialize_cdr
        with rosbag1.Writer(path) if self.one else rosbag2.Writer(path, **options) as bag:
            for topic, messages in topics.items():
                kind = messages[0].__msgtype__
                connection = bag.add_connection(topic, kind, typestore=self.store)
                for time, message in enumerate(messages, 1):
                    bag.write(connection, time, serialise(message, kind))
        return path


@pytest.fixture(scope="module")
def versions():
    return {1: Ros(1), 2: Ros(2)}


@pytest.fixture
def ros(versions):
    return versions[2]


@pytest.mark.parametrize("form", ["bag", "folder", "mcap", "db3 without definitions"])
def test_the_last_grid_map_is_unrolled_into_place(versions, tmp_path, form):
    ros, storage = versions[1 if form == "bag" else 2], "SQLITE3" if "db3" in form else "MCAP"
    path = ros.write(tmp_path, {"/map": [ros.grid_map(lift=1), ros.grid_map()]}, storage)
    if form not in ("bag", "folder"):
        path = next(path.glob("walk*"))
    if "db3" in form:
        with closing(sqlite3.connect(path)) as base:
            base.executescript(
                "DROP TABLE message_definitions; DROP TABLE schema; DROP TABLE metadata;"
            )
    found = read_elevation(path)
    assert found.grid.shape == (6, 8) and found.grid_origin == (1.25, -2.25)
    np.testing.assert_allclose(found.points[:, 2], height(*found.points[:, :2].T), atol=1e-6)
    assert np.argwhere(np.isnan(found.grid)).tolist() == [[5, 7]]


def test_a_choice_of_topic_or_layer_is_asked_for_and_taken(ros, tmp_path, capsys):
    topics = {"/map": [ros.grid_map(layers=("a", "b"))], "/cloud": [ros.cloud(ground(0, 2))]}
    path = ros.write(tmp_path, topics)
    for topic, cause in [
        (None, r"/cloud \(1 PointCloud2\), /map \(1 GridMap\).*--topic"),
        ("/other", "no map or cloud on /other"),
        ("/map", "layers are a, b"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_elevation(path, topic=topic)
    x, y, z = read_elevation(path, crop=(2, -2, 4, 0), topic="/map:a").points.T
    np.testing.assert_allclose(z, 2 * height(x, y), atol=1e-6)
    assert main(["inspect", str(path), "--topic", "cloud"]) == 0
    assert "PointCloud2, 300 points" in capsys.readouterr().out


@pytest.mark.parametrize(("version", "kind"), [(1, "<f4"), (2, ">f8")])
def test_moving_scans_are_joined_through_their_transforms(versions, tmp_path, version, kind):
    ros, mount = versions[version], Rotation.from_euler("y", 20, degrees=True)

    def base(time):
        return np.array([time, 1, 0.9]), Rotation.from_euler("z", 0.3 * time)

    def scan(points, time):
        shift, turn = base(time)
        points = mount.inv().apply(turn.inv().apply(points - shift) - (0.1, 0, 0.4))
        return ros.cloud(np.vstack([points, (0, 0, 0), [np.nan] * 3]), "lidar", time, kind)

    topics = {
        "/tf_static": [ros.tf("base", "lidar", 0, (0.1, 0, 0.4), mount)],
        "/tf": [ros.tf("/odom", "base", time, *base(time)) for time in np.arange(1, 4, 0.5)],
        "/points": [scan(ground(0, 2), 1.1), scan(ground(2, 4), 3.3), scan(ground(4, 6), 9)],
    }
    found = read_elevation(ros.write(tmp_path, topics))
    assert_same(found.points, ground(0, 2), ground(2, 4))
    assert "1 messages have no transform to odom" in " ".join(found.notes)


@pytest.mark.parametrize(
    ("frame", "last", "both"),
    [("map", (2, 4), True), ("map", (0, 4, 2000), False), ("lidar", (2, 4), False)],
    ids=["registered scans", "a growing map", "no transforms"],
)
def test_only_scans_in_a_fixed_frame_are_joined(ros, tmp_path, frame, last, both):
    parts = ground(0, 2), ground(*last)
    found = read_elevation(ros.write(tmp_path, {"/a": [ros.cloud(p, frame) for p in parts]}))
    assert_same(found.points, *parts[not both :])
    assert ("Warning: no /tf" in " ".join(found.notes)) == (frame == "lidar")


def test_a_long_recording_is_thinned_or_cropped(ros, tmp_path, monkeypatch):
    monkeypatch.setattr(raw, "MAX_POINTS", 1000)
    parts = [ground(x, x + 1) for x in range(4)]
    path = ros.write(tmp_path, {"/a": [ros.cloud(part) for part in parts]})
    assert_same(read_elevation(path).points, *parts[::2])
    assert_same(read_elevation(path, crop=(1, 0, 3, 2)).points, *parts[1:3])


def two_stations(path):
    with pye57.E57(str(path), "w") as file:
        for x in (0, 2):
            shift, turn = np.array([x + 1, 1, 1.6]), Rotation.from_rotvec((0.1, 0, 1 + x))
            points = np.vstack([turn.inv().apply(ground(x, x + 2) - shift), (0, 0, 0), (1, 0, -1)])
            data = {f"cartesian{axis}": v.copy() for axis, v in zip("XYZ", points.T, strict=True)}
            data["cartesianInvalidState"] = np.int8(np.arange(302) == 301)
            file.write_scan_raw(data, rotation=turn.as_quat(scalar_first=True), translation=shift)
    return path


def test_the_stations_of_an_e57_file_are_placed_by_their_poses(tmp_path, monkeypatch):
    monkeypatch.setattr(e57, "_CHUNK", 128)
    path = two_stations(tmp_path / "a.e57")
    assert_same(read_elevation(path).points, ground(0, 2), ground(2, 4))
    assert_same(read_elevation(path, crop=(2, 0, 4, 2)).points, ground(2, 4))
    with pytest.raises(InputError, match="--topic is for ROS"):
        read_elevation(path, topic="/a")


def test_an_e57_scan_may_be_spherical_and_have_no_pose(tmp_path):
    x, y, z = (points := ground(0, 2) - (1, 1, 1.5)).T
    reach = np.linalg.norm(points, axis=1)
    fields = {"Range": reach, "Azimuth": np.arctan2(y, x), "Elevation": np.arcsin(z / reach)}
    with pye57.E57(str(tmp_path / "a.e57"), "w") as file:
        nodes, image = pye57.libe57, file.image_file
        scan, prototype = nodes.StructureNode(image), nodes.StructureNode(image)
        arrays, buffers = file.make_buffers([f"spherical{name}" for name in fields], len(x))
        for name, values in fields.items():
            prototype.set(f"spherical{name}", nodes.FloatNode(image, 0.0))
            arrays[f"spherical{name}"][:] = values
        stored = nodes.CompressedVectorNode(image, prototype, nodes.VectorNode(image, True))
        scan.set("points", stored)
        file.data3d.append(scan)
        writer = stored.writer(buffers)
        writer.write(len(x))
        writer.close()
    assert_same(read_elevation(tmp_path / "a.e57").points, points)


@pytest.mark.parametrize("form", ["bag", "mcap", "db3", "e57"])
def test_a_truncated_file_is_refused_and_left_in_place(versions, tmp_path, form):
    ros = versions[1 if form == "bag" else 2]
    if form == "e57":
        path = two_stations(tmp_path / "a.e57")
    else:
        topics = {"/a": [ros.cloud(ground(0, 2, 3000))]}
        path = ros.write(tmp_path, topics, "SQLITE3" if form == "db3" else "MCAP")
        path = next(tmp_path.rglob(f"*.{form}"))
    path.write_bytes(kept := path.read_bytes()[: int(0.7 * path.stat().st_size)])
    with pytest.raises(InputError, match="truncated"):
        read_elevation(path)
    assert path.read_bytes() == kept
