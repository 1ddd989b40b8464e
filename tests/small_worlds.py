"""Small worlds of variables for the factored learner, solved by dense value iteration."""

import gymnasium as gym
import numpy as np


class World(gym.Env):
    """``rule(state, action)`` lists (probability, successor, reward, terminated) on tuples."""

    def __init__(self, sizes, n_actions, rule, starts, gamma, limit=100, reward_noise=0.0):
        self.observation_space = gym.spaces.MultiDiscrete(sizes)
        self.action_space = gym.spaces.Discrete(n_actions)
        self.rule, self.starts, self.gamma = rule, starts, gamma
        self.limit, self.reward_noise = limit, reward_noise
        self.is_noisy = len(rule(starts[0], n_actions - 1)) > 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.steps = self.starts[self.np_random.integers(len(self.starts))], 0
        return np.array(self.state), {}

    def step(self, action):
        drawn = self.np_random.random()
        for outcome in self.rule(self.state, int(action)):
            if (drawn := drawn - outcome[0]) < 0:
                break
        _, self.state, reward, ended = outcome
        self.steps += 1
        reward += self.reward_noise * self.np_random.normal()
        return np.array(self.state), reward, ended, self.steps >= self.limit, {}

    def values(self, learner):
        """The mean values of the starts: optimal, and under the learner's policy."""
        states, rows = list(self.starts), []
        places, m = {state: i for i, state in enumerate(states)}, int(self.action_space.n)
        for i, state in enumerate(states):
            for action in range(m):
                for chance, successor, reward, ended in self.rule(state, action):
                    if not ended and places.setdefault(successor, len(states)) == len(states):
                        states.append(successor)
                    target = 0 if ended else places[successor]
                    rows.append((i * m + action, target, chance * reward, chance * (not ended)))
        pairs, targets, rewards, chances = map(np.array, zip(*rows, strict=True))
        policy, _ = learner.predict(np.array(states), episode_start=True)
        best = own = np.zeros(len(states))

        def backed_up(values):
            return np.bincount(pairs, rewards + self.gamma * chances * values[targets]).reshape(
                -1, m
            )

        for _ in range(500):
            best, own = backed_up(best).max(axis=1), backed_up(own)[range(len(states)), policy]
        return best[: len(self.starts)].mean(), own[: len(self.starts)].mean()


def changed(state, variable, value):
    return (*state[:variable], value, *state[variable + 1 :])


def rings(n):
    """Chinese rings: ring k can be flipped if ring k - 1 is on and all before that are off."""

    def rule(state, k):
        is_free = k == 0 or (state[k - 1] and not any(state[: k - 1]))
        after = changed(state, k, 1 - state[k]) if is_free else state
        return [(1.0, after, -1.0, not any(after))]

    return World([2] * n, n, rule, [(1,) * n], 1.0, limit=2 ** (n + 2))


def two_switches(n=6):
    """A gate opens only with switch 1 on and switch 4 off, and those begin the other way round."""

    def rule(state, action):
        if action < n:
            return [(1.0, changed(state, action, 1 - state[action]), -1.0, False)]
        opens = state[1] and not state[4]
        return [(1.0, changed(state, n, 1) if opens else state, -1.0, bool(opens))]

    return World([2] * (n + 1), n + 1, rule, [changed((0,) * (n + 1), 4, 1)], 1.0)


def noisy_parity():
    """Cashing in works more often if two of four switches differ. Neither matters alone."""

    def rule(state, action):
        if action < 4:
            return [(1.0, changed(state, action, 1 - state[action]), 0.0, False)]
        chance = 0.9 if state[0] != state[2] else 0.1
        return [(chance, state, 1.0, True), (1 - chance, state, 0.0, True)]

    return World([2] * 4, 5, rule, [(0,) * 4], 0.9)


def market(reward_noise=0.0):
    """Never ends. Make goods in one place, and sell them in another for a price that drifts."""

    def rule(state, action):
        place, goods, price = state
        reward = 0.5
        if action < 2:
            place = (place + 2 * action - 1) % 5
        elif place == 0:
            goods = min(goods + 1, 2)
        elif place == 2:
            reward, goods = reward + goods * (1 + 3 * price), 0
        return [(p, (place, goods, k), reward, False) for p, k in [(0.9, price), (0.1, 1 - price)]]

    return World([5, 3, 2], 3, rule, [(0, 0, 0), (3, 0, 1)], 0.9, reward_noise=reward_noise)


def errands():
    """Each episode asks for another place, and ends when the agent says that it is there."""

    def rule(state, action):
        row, column, wanted = state
        if action == 4:
            is_right = (row, column) == [(0, 3), (3, 0), (2, 2)][wanted]
            return [(1.0, state, 10.0 if is_right else -5.0, True)]
        down, right = [(-1, 0), (0, 1), (1, 0), (0, -1)][action]
        after = min(max(row + down, 0), 3), min(max(column + right, 0), 3), wanted
        return [(1.0, after, -0.1 * (1 + action), False)]

    return World([4, 4, 3], 5, rule, [(r, 0, w) for r in range(3) for w in range(3)], 0.95)


def trap():
    """One wrong step leads where nothing happens, and no time limit ends that."""

    def rule(state, action):
        place, is_stuck = state
        after = state if is_stuck else (place + 1, 0) if action == place % 3 else (place, 1)
        return [(1.0, after, float(after[0] == 7), after[0] == 7)]

    return World([8, 2], 3, rule, [(0, 0)], 0.9, limit=np.inf)


def random_table(seed, sizes=(3, 2, 4), outcomes=1, gamma=0.9):
    """No structure at all: any successor, any reward, and now and then an ending."""
    random, states = np.random.default_rng(seed), list(np.ndindex(sizes))
    table = {
        (state, action): [
            (chance, states[random.integers(len(states))], random.normal(), random.random() < 0.05)
            for chance in random.dirichlet([3] * outcomes)
        ]
        for state in states
        for action in range(3)
    }
    return World(sizes, 3, lambda *pair: table[pair], states[:3], gamma, limit=30)
