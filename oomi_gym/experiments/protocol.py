"""What an agent needs in order to join a comparison."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import gymnasium as gym


@dataclass(frozen=True)
class Task:
    """What an agent is built from, for one run.

    Attributes:
        make_env: Makes a training environment. All of them draw on one budget of steps.
        gamma: The problem's discount.
        seed: The run's training seed.
    """

    make_env: Callable[[], gym.Env[Any, Any]]
    gamma: float
    seed: int


@dataclass(frozen=True)
class Contender:
    """An agent in a comparison.

    Attributes:
        name: Its name in the results.
        build: ``build(task, **settings)`` returns an object with Stable-Baselines3's ``predict``.
            If that has ``learn(total_timesteps)`` too, it is called once with the budget and
            stopped when the budget is spent. ``predict`` is then also called between its steps,
            for the learning curve.
        table: Whether it may read the environment's table. If not, its environments offer only
            their spaces, ``reset``, ``step`` and ``action_masks``.
        subgoals: Whether it uses the environment's subgoals, which come with the table.
        factored: Whether it gets factored observations, where the environment has them.
        settings: Keyword arguments for ``build``. They are stored with the results.
    """

    name: str
    build: Callable[..., Any]
    _: KW_ONLY
    table: bool = False
    subgoals: bool = False
    factored: bool = False
    settings: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip() or not self.name.isprintable():
            raise ValueError(f"an agent's name must be printable text, not {self.name!r}")
        if not callable(self.build):
            raise TypeError(f"agent {self.name!r}: build must be callable, not {self.build!r:.60}")
        if self.subgoals and not self.table:
            raise ValueError(f"agent {self.name!r}: subgoals=True needs table=True")
