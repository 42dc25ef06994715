"""What a user can set about time."""

from dataclasses import dataclass

from fracopt.base import checks
from fracopt.base.errors import InputError
from fracopt.base.settings import (
    REQUIRED,
    TIMED,
    at_least,
    check_fields,
    holding,
    optional,
    setting,
    within,
)
from fracopt.fem.fields.field import FieldLike

_MOST_STEPS = 10**7


def _steps(name: str, value: object) -> int:
    return int(checks.between(name, checks.whole(name, value, 1), 1, _MOST_STEPS))


@dataclass(frozen=True)
class Time:
    """Poses a problem in time: (d/dt)^order u + operator u = source + z, from t = 0.

    Give `steps`, `tolerance` or both.

    Args:
        end: The last time.
        steps: The number of steps, of equal length. With a tolerance it counts the frames, the
            equally spaced times after t = 0 at which the state is given, and is 20 if left out.
        initial: A field: u at t = 0.
        order: The order of the derivative, up to 1. Below 1 it is Caputo's.
        save_every: One step in so many is saved. The first and the last always are.
        tolerance: Steps are chosen so that their relative error is no larger, in the state at each
            frame and in the sensors' readings.
    """

    end: float = setting(REQUIRED, within(1e-100, 1e100), "The last time. The first is 0.")
    steps: int | None = setting(
        None,
        optional(_steps),
        "The number of steps, of equal length. With `tolerance` it counts the frames after t = 0 "
        "instead, and is 20 if left out.",
    )
    initial: FieldLike = holding(TIMED, 0.0, meaning="A field: the state at t = 0.")
    order: float = setting(
        1.0, within(1e-6, 1.0), "The order of the derivative in time. Below 1 it is Caputo's."
    )
    save_every: int = setting(
        1, at_least(1), "One step in so many is saved. The first and the last always are."
    )
    tolerance: float | None = setting(
        None,
        optional(within(1e-7, 0.5)),
        "If it is given, the steps are chosen to meet this relative error.",
    )

    def __post_init__(self) -> None:
        check_fields(self)
        if self.steps is None and self.tolerance is None:
            raise InputError(
                "time.steps is missing. Give a number of equal steps, or a tolerance that "
                "chooses them."
            )


def require_time(time: object) -> Time:
    if not isinstance(time, Time):
        raise InputError(f"time must be a fracopt.Time, not {type(time).__name__}.")
    return time
