"""Intra-option Q-learning (Sutton, Precup and Singh, 1999)."""

from typing import Any

import gymnasium as gym

from oomi_gym.agents.learning import Transition
from oomi_gym.agents.option_tables import CALLS, Behaviour, behaviour
from oomi_gym.agents.smdp_q import Run, SMDPQLearning


class IntraOptionQLearning(SMDPQLearning):
    """Q-learning over actions and options, which learns about many options from each step.

    After action a has led from s to s′ with reward r, every choice o that would have taken a in s
    is updated: Q(s, o) ← Q(s, o) + α (r + γ U(s′, o) − Q(s, o)). U(s′, o) is max Q(s′, ·) if o
    stops in s′, and Q(s′, o) if it goes on.

    An option must answer alike whenever it is asked about one observation. Where it calls another
    option, it is updated only when it really runs, and the whole call counts as one step.

    Args:
        env: An environment with ``Discrete`` actions and finitely many observations.
        options: As for ``SMDPQLearning``.
        gamma: The discount. By default the environment's own, or else 0.99.
        **settings: As for ``SMDPQLearning``.

    Raises:
        TypeError: If the spaces are not discrete, or an option lacks a method.
        ValueError: If a setting is out of range, or two options have one name.

    Example:
        >>> import gymnasium as gym
        >>> from oomi_gym import IntraOptionQLearning, OOMIAgent
        >>> env = gym.make("TowerOfHanoi-v0")
        >>> learner = IntraOptionQLearning(env, OOMIAgent(env).plan(), seed=0, decay=0)
        >>> learner.learn(2000).value(0)
        -7.0
    """

    _kind = "intra-option-q"

    def __init__(
        self, env: gym.Env[Any, Any], options: Any, *, gamma: float | None = None, **settings: Any
    ) -> None:
        super().__init__(env, options, gamma=gamma, **settings)
        self._behaviours: list[list[Behaviour]] = [[]]  # by state and choice

    def _add_state(self, state: int) -> None:
        super()._add_state(state)
        observation = self._variables.observation(self._seen.keys[state])
        self._behaviours.append([behaviour(o, observation, self._first_action) for o in self._menu])

    def _update(self, step: Transition) -> None:
        best = 0.0 if step.terminated else self._best_value(step.successor)
        q, arriving = self._q[step.successor].copy(), self._behaviours[step.successor]
        for choice, here in enumerate(self._behaviours[step.state]):
            if here.action == step.action:
                after = best if step.terminated or arriving[choice].stops else q[choice]
                self._back_up(step.state, choice, step.reward + self.gamma * after)
        super()._update(step)

    def _option_chooses(self, run: Run, state: int) -> None:
        if run.steps:
            self._finish(run, self._q[state][run.choice])
        run.start, run.reward, run.discount, run.steps = state, 0.0, 1.0, 0

    def _finish(self, run: Run, after: float) -> None:
        if self._behaviours[run.start][run.choice].action == CALLS:
            super()._finish(run, after)
