"""What a network's inputs and outputs mean. Every export is read into this, and TOML writes it."""

import math
from typing import Annotated, Any, Literal, NamedTuple, Self

import tomli_w
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, ValidationError, field_validator

from bipedjax.errors import InputError

Positive = Annotated[FiniteFloat, Field(gt=0)]
# One number for all, a list in the policy's order, or a table by names or their patterns.
PerJoint = FiniteFloat | list[FiniteFloat] | dict[str, FiniteFloat]
Range = tuple[float, float]
UNBOUNDED = (-math.inf, math.inf)
TERMS = (
    "base_lin_vel", "base_ang_vel", "projected_gravity", "velocity_commands", "joint_pos_rel",
    "joint_pos", "joint_vel", "last_action", "gait_phase", "height_scan",
)  # fmt: skip


class Convention(NamedTuple):
    """A scan's value is scale · clip(height above the ground − offset)."""

    fastest: Literal["x", "y"]
    offset: float  # m
    clip: Range
    scale: float


CONVENTIONS = {
    "isaac_lab": Convention("x", 0.5, (-1, 1), 1),
    "legged_gym": Convention("y", 0.5, (-1, 1), 5),
    "mjlab": Convention("x", 0, UNBOUNDED, 0.2),
}


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    @field_validator("clip", "output_clip", "forward", "left", "turn", check_fields=False)
    @classmethod
    def _ordered(cls, ends: Range | None) -> Range | None:
        if ends and not ends[0] <= ends[1]:
            raise ValueError("the least must come first")
        return ends

    def changed(self, **values: Any) -> Self:
        return self.model_copy(update=values)


class Term(Table):
    """A part of the network's input. It is clipped, then scaled, then stacked oldest first."""

    name: str
    scale: FiniteFloat | list[FiniteFloat] | None = None
    clip: Range | None = None
    history: Annotated[int, Field(ge=1, le=1000)] = 1
    joints: list[str] | None = None  # names or patterns, if it is not of all joints
    period: Positive | None = None  # s, of `gait_phase`
    still_below: FiniteFloat = 0.0  # `gait_phase` is zero while the command's norm is under this


class Actions(Table):
    """A joint's target is clip(offset + scale · output)."""

    scale: PerJoint
    offset: PerJoint | None = None  # rad; by default the pose
    clip: Range | None = None  # rad
    output_clip: Range | None = None  # of the network's output, also as `last_action` shows it
    joints: list[str] | None = None  # if it does not drive all; the others hold the pose


class Commands(Table):
    """The ranges that it was trained on."""

    forward: Range = (0.0, 1.0)  # m/s
    left: Range = (-0.2, 0.2)  # m/s
    turn: Range = (-0.5, 0.5)  # rad/s
    speed: Positive | None = None  # m/s, at which routes are walked
    dead_zone: Annotated[FiniteFloat, Field(ge=0)] = 0.0  # m/s; slower commands are raised to this


class Scan(Table):
    """A grid of heights that turns with a body's yaw."""

    convention: Literal["isaac_lab", "legged_gym", "mjlab"]
    body: str | None = None  # by default the torso
    size: tuple[Positive, Positive] = (1.6, 1.0)  # m, along x and y
    resolution: Annotated[FiniteFloat, Field(ge=0.01)] = 0.1  # m
    centre: tuple[FiniteFloat, FiniteFloat] = (0.0, 0.0)  # m, ahead and to the left of the body
    fastest: Literal["x", "y"] | None = None  # these two are by default the convention's
    offset: FiniteFloat | None = None


class Description(Table):
    period: Positive  # s
    # In the policy's order: names, or numbers of the model's motors, or Isaac Lab's rule.
    joints: list[int] | list[str] | Literal["breadth-first"]
    pose: PerJoint  # rad
    stiffness: PerJoint  # N m/rad
    damping: PerJoint  # N m s/rad
    armature: PerJoint | None = None  # kg m², in place of the model's
    torso: str | None = None
    feet: tuple[str, str] | None = None
    imu: str | None = None  # a site of the torso, or "com": where its velocities are taken
    history: Literal["by-term", "by-time"] = "by-term"  # what is kept together in the input
    actions: Actions
    commands: Commands = Commands()
    scan: Scan | None = None
    terms: Annotated[list[Term], Field(min_length=1)]

    def to_toml(self) -> str:
        return tomli_w.dumps(self.model_dump(exclude_none=True))


def describe(table: dict[str, Any], source: str) -> Description:
    """From plain values, with every key and type checked."""
    try:
        description = Description.model_validate(table)
    except ValidationError as error:
        raise InputError(_explain(error.errors(), source)) from None
    for term in description.terms:
        if term.name not in TERMS:
            raise InputError(
                f"{source}: the term {term.name} is unknown. The known are {', '.join(TERMS)}. For "
                "any other, write a controller and give it as --robot."
            )
        if term.name == "gait_phase" and term.period is None:
            raise InputError(f"{source}: the term gait_phase needs its period, in seconds.")
        if term.name == "height_scan" and description.scan is None:
            raise InputError(
                f"{source} does not give the height scan's geometry. In a TOML file for "
                f"--policy-config, add [scan] with a convention: {', '.join(CONVENTIONS)}."
            )
    if description.history == "by-time" and len({t.history for t in description.terms}) > 1:
        raise InputError(f'{source}: with history = "by-time", give all terms the same history.')
    return description


def _explain(errors: list[Any], source: str) -> str:
    def key(error: Any) -> str:
        """Without the names that pydantic gives to the members of a union."""
        parts = (str(part) for part in error["loc"])
        return ".".join(p for p in parts if "[" not in p and p != "float")

    unknown = [key(error) for error in errors if error["type"] == "extra_forbidden"]
    missing = [key(error) for error in errors if error["type"] == "missing"]
    if unknown:
        return f"{source}: the key {unknown[0]} is unknown. See docs/reference/policies.md."
    if missing:
        return (
            f"{source} does not give the policy's {', '.join(missing)}. Write what is missing in a "
            "TOML file for --policy-config, as docs/reference/policies.md shows."
        )
    deepest = max(errors, key=lambda error: len(error["loc"]))
    return f"{source}: {key(deepest)} is {deepest['input']!r:.60}. {deepest['msg']}."
