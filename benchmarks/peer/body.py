"""Digit's reduced equations of motion, from what MuJoCo's C engine has computed for its own step.

The fields are those of our own `Dynamics`, with which this shares no arithmetic.
"""

import mujoco
import numpy as np

from bipedjax.robots.digit.kinematics import DRIVEN_LINKS, FOOT_LINK, LINKS, MOTOR_LINKS, MOVES
from bipedjax.robots.digit.model import sole_frame
from bipedjax.robots.digit.parameters import FOOT, SIDES

_SKEW = np.cross(np.eye(3), np.eye(3)[:, None]).reshape(3, 9)
_LEGS = 6 + len(LINKS) * np.arange(2)[:, None]
MOTOR_DOFS, _DRIVEN_DOFS = (_LEGS + MOTOR_LINKS).ravel(), (_LEGS + DRIVEN_LINKS).ravel()


def skew(vector: np.ndarray) -> np.ndarray:
    """The matrix of a cross product. On short vectors `np.cross` takes ten times as long."""
    return (vector @ _SKEW).reshape(*vector.shape, 3)


def apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


class Body:
    """Call `read` after `mj_step1`."""

    def __init__(self, model: mujoco.MjModel, data: mujoco.MjData) -> None:
        self._model, self._data = model, data
        self._torso = model.body("torso").id
        self._feet = np.array([model.body(f"{side}-{FOOT}").id for side in SIDES])
        frames = [sole_frame(sign) for sign in SIDES.values()]
        self._sole_frames = np.array([np.column_stack([r.as_matrix(), at]) for at, r in frames])
        self._chains = np.hstack([np.zeros((2, 6)), np.kron(np.eye(2), MOVES[FOOT_LINK])])
        self._mass_matrix = np.zeros((model.nv, model.nv))
        self._stretch = np.zeros((model.ntendon, model.nv))
        self._sparsity = model.ten_J_rownnz, model.ten_J_rowadr, model.ten_J_colind
        # qvel from the base's twist about the CoM and the twelve motors' rates.
        self._reduction = np.zeros((model.nv, 18))
        self._reduction[MOTOR_DOFS, 6:] = np.eye(12)
        self.mass = float(model.body_subtreemass[self._torso])

    def read(self) -> None:
        data, reduction, stretch = self._data, self._reduction, self._stretch
        screws, qvel = data.cdof, data.qvel
        mujoco.mj_fullM(self._model, data, self._mass_matrix)
        mujoco.mju_sparse2dense(stretch, data.ten_J, *self._sparsity)
        reduction[:6, :6] = np.linalg.inv(screws[:6].T)
        driven = np.linalg.solve(stretch[:, _DRIVEN_DOFS], stretch[:, MOTOR_DOFS])
        reduction[_DRIVEN_DOFS, 6:] = -driven

        projected = reduction.T @ self._mass_matrix
        matrix = projected @ reduction
        self.measured_twists, measured_base = data.cvel[self._feet], data.cvel[self._torso].copy()
        rigid = reduction @ np.linalg.solve(matrix, projected @ qvel)
        forces, twists, drift = self._moving(rigid)
        # The base's screws move, so a twist that holds still needs some acceleration of its joint.
        bias = (forces + self._model.dof_damping * rigid) @ reduction
        bias -= matrix[:, :6] @ (rigid[:6] @ drift[:6])
        self.inertia, self.bias, self.motor_bias = matrix[:6, :6], bias[:6], bias[6:].reshape(2, 6)
        self.coupling = matrix[:6, 6:].reshape(6, 2, 6).swapaxes(0, 1)
        self.motor_inertia = np.array([matrix[6:12, 6:12], matrix[12:, 12:]])
        self.momentum = projected[:6] @ qvel

        jacobian = screws.T * self._chains.sum(0) @ reduction[:, 6:]
        self.jacobian = jacobian.reshape(6, 2, 6).swapaxes(0, 1)
        base_twist, self.foot_twists = twists[self._torso], twists[self._feet]
        motors = apply(self.jacobian, qvel[MOTOR_DOFS].reshape(2, 6))
        self.spring_twists = self.measured_twists - measured_base - motors
        self.foot_bias = self._chains * rigid @ drift

        self.com = data.subtree_com[self._torso].copy()
        self.torso_axes, self.torso_spin = data.xmat[self._torso].reshape(3, 3), base_twist[:3]
        soles = data.xmat[self._feet].reshape(2, 3, 3) @ self._sole_frames
        self.sole_axes = soles[..., :3]
        self.soles = soles[..., 3] + data.xpos[self._feet] - self.com

    def _moving(self, qvel: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The bias forces, the bodies' twists and the screws' rates, at another velocity."""
        model, data, forces, own = (
            self._model,
            self._data,
            np.empty(len(qvel)),
            self._data.qvel.copy(),
        )
        data.qvel = qvel
        mujoco.mj_comVel(model, data)
        mujoco.mj_rne(model, data, 0, forces)
        found = forces, data.cvel.copy(), data.cdof_dot.copy()
        data.qvel = own
        mujoco.mj_comVel(model, data)
        return found

    def sole_slope(self, foot: int) -> np.ndarray:
        up = self.sole_axes[foot, :, 2]
        return up[:2] / -max(up[2], 0.5)
