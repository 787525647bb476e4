"""The tree of coordinate frames that a ROS recording holds on /tf and /tf_static."""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from bipedjax.io.elevation.elevation import Floats

# The names of REP 105, and those that common SLAM packages use in their place.
_FIXED = re.compile(r"(^|[/_])(map|odom|world|camera_init|vision)($|_)")
_ON_THE_ROBOT = re.compile(r"base|body|link|pelvis|torso|trunk")
LONGEST_GAP = 1.0  # s between two transforms, across which a pose is still interpolated
LONGEST_WAIT = 0.05  # s before the first or after the last, for which that one still serves


class Frames:
    def __init__(self, messages: Iterable[tuple[Any, bool]]) -> None:
        """From TFMessages, each with whether it is static."""
        self._parents: dict[str, str] = {}
        self._static: set[str] = set()
        poses = defaultdict(dict)
        for message, static in messages:
            for each in message.transforms:
                child = each.child_frame_id.strip("/")
                shift, turn = each.transform.translation, each.transform.rotation
                self._parents[child] = each.header.frame_id.strip("/")
                pose = shift.x, shift.y, shift.z, turn.x, turn.y, turn.z, turn.w
                poses[child][0.0 if static else _seconds(each.header)] = pose
                if static:
                    self._static.add(child)
        # For each frame, rows of a time and its pose in its parent.
        self._poses = {
            child: np.array([(time, *pose) for time, pose in sorted(found.items())])
            for child, found in poses.items()
        }

    def base_of(self, frame: str) -> tuple[str, bool]:
        """The frame to read a cloud in, and whether that stands still."""
        chain = self._chain(frame)
        fixed = [name for name in chain if _FIXED.search(name)]
        if fixed:  # odom drifts, so a scan goes on to the map if it can
            return (fixed[0] if fixed[0] == chain[0] else fixed[-1]), True
        moves = not self._static.issuperset(chain[:-1])
        return chain[-1], moves and not _ON_THE_ROBOT.search(chain[-1])

    def place(self, points: Floats, header: Any, frame: str) -> Floats | None:
        """The points of a message in `frame`, or None if their pose at that time is not known."""
        chain = self._chain(header.frame_id)
        if frame not in chain:
            return None
        for child in chain[: chain.index(frame)]:
            if (pose := self._pose(child, _seconds(header))) is None:
                return None
            points = points @ pose[0].as_matrix().T + pose[1]
        return points

    def _chain(self, frame: str) -> list[str]:
        chain = [frame.strip("/")]
        while (parent := self._parents.get(chain[-1])) is not None and parent not in chain:
            chain.append(parent)
        return chain

    def _pose(self, child: str, time: float) -> tuple[Rotation, Floats] | None:
        rows = self._poses[child]
        after = int(np.searchsorted(rows[:, 0], time))
        pair = rows[max(after - 1, 0) : after + 1]
        wait = np.abs(pair[:, 0] - time)
        if len(pair) == 2 and wait.sum() <= LONGEST_GAP:
            shift = np.average(pair[:, 1:4], axis=0, weights=wait[::-1])
            return Slerp(pair[:, 0], Rotation.from_quat(pair[:, 4:]))(time), shift
        if child in self._static or wait.min() <= LONGEST_WAIT:
            nearest = pair[wait.argmin()]
            return Rotation.from_quat(nearest[4:]), nearest[1:4]
        return None


def _seconds(header: Any) -> float:
    return header.stamp.sec + 1e-9 * header.stamp.nanosec
