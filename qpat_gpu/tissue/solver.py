"""What every solver offers to the driver: steps, a checkpoint between any two of them, and an estimate."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from qpat_gpu.tissue.estimate import Estimate

History = dict[str, list[Any]]
"""One value per step, by name. Step 0 is the start."""


def with_step(history: History, **values: Any) -> History:
    return {name: [*history.get(name, []), value] for name, value in values.items()}


class Stop(NamedTuple):
    """Why a solver has ended. The reason completes the sentence "It stopped because ..."."""

    reason: str
    converged: bool


NO_DESCENT = Stop("no step lowered the objective, though its gradient was not yet small", converged=False)


def out_of_steps(iterations: int) -> Stop:
    return Stop(f"it reached max_iterations ({iterations})", converged=False)


@dataclass(frozen=True, kw_only=True)
class Checkpoint:
    """All that a solver needs to go on. Each solver adds its own fields, which are arrays or what JSON can hold."""

    solver: ClassVar[str]
    """Its name in a file."""
    stage: str
    """The part of the method that runs next."""
    history: History = field(default_factory=dict)

    @property
    def iterations(self) -> int:
        return len(self.history.get("objective", [None])) - 1


class Solver(ABC):
    """`state` is replaced whole at the end of each step, so that Ctrl-C never finds half of one."""

    state: Checkpoint
    stop: Stop | None = None
    unused_settings: tuple[str, ...] = ()
    """Besides those that belong to other methods."""

    @abstractmethod
    def advance(self) -> None:
        """Take one step, and set `stop` if it was the last."""

    @abstractmethod
    def estimate(self) -> Estimate:
        """The best maps so far."""

    def checkpoint(self) -> Checkpoint:
        return self.state

    def give_up(self) -> None:
        """No more steps are allowed."""
        self.stop = out_of_steps(self.state.iterations)

    def usual_steps_left(self) -> int | None:
        """A guess for the progress bar, if there is one."""
        return None

    def for_next_frame(self) -> Any:
        """What a later frame of the same scan can start from, on the host; or None."""
        return None
