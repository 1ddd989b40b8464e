"""Random factored problems, and plain solvers for them that share no code with the planner."""

import itertools

import numpy as np
from dense import chain_values, table_of

from oomi_gym import FactoredMDP
from oomi_gym.execution.executor import advance


def random_problem(rng, gamma, *, branches, rewards, end=0.04, missing=0.1, shuffled=False):
    """Each action is a random decision tree, which seldom goes on to a later variable."""
    sizes = {f"x{i}": int(rng.integers(2, 4)) for i in range(rng.integers(2, 5))}
    names, n_actions = list(sizes), int(rng.integers(2, 5))

    def leaf(depth, action):
        if action and rng.random() < missing:
            return []
        weights = rng.integers(1, 4, rng.integers(1, branches + 1))
        return [
            (
                float(weight / weights.sum()),
                {n: int(rng.integers(sizes[n])) for n in names[:depth] if rng.random() < 0.6},
                float(rng.choice(rewards)),
                bool(rng.random() < end),
            )
            for weight in weights
        ]

    def tree(depth, action):
        onward = rng.integers(sizes[names[depth]]) if depth + 1 < len(names) else -1
        return {
            value: tree(depth + 1, action) if value == onward else leaf(depth + 1, action)
            for value in range(sizes[names[depth]])
        }

    trees = [tree(0, action) for action in range(n_actions)]

    def transitions(state, action):
        node = trees[action]
        for name in names:
            if isinstance(node := node[state[name]], list):
                return node

    start = {name: int(rng.integers(size)) for name, size in sizes.items()}
    goal = {name: int(rng.integers(size)) for name, size in sizes.items() if rng.random() < 0.7}
    order = rng.permutation(names).tolist() if shuffled else names
    variables = {name: sizes[name] for name in order}
    return FactoredMDP(variables, n_actions, transitions, start, goal or None, gamma)


def every_state(problem):
    """In the order of the table's state numbers."""
    ranges = [range(size) for size in reversed(problem.numbering.sizes)]
    return [
        dict(zip(problem.variables, row[::-1], strict=True)) for row in itertools.product(*ranges)
    ]


def is_goal(problem, state):
    return problem.goal is not None and problem.goal.items() <= state.items()


def plain_table(problem):
    """Listed one call at a time. A missing action is a copy of action 0."""
    states = every_state(problem)
    numbers = {tuple(state.values()): number for number, state in enumerate(states)}

    def outcomes(state, action):
        if is_goal(problem, state):
            return [(1.0, numbers[tuple(state.values())], 0.0, True)]
        listed = problem.transitions(state, action) or problem.transitions(state, 0)
        return [
            (
                p,
                numbers[tuple((state | changes).values())],
                r,
                end or is_goal(problem, state | changes),
            )
            for p, changes, r, end in listed
        ]

    P = [[outcomes(state, a) for a in range(problem.n_actions)] for state in states]
    return table_of(P, problem.gamma)


def executed_values(plan, starts):
    """The exact return of call and return from these states, by a chain over states and stacks."""
    problem = plan.problem
    places = {(problem.codec.state(start), ()): i for i, start in enumerate(starts)}
    queue, links, rewards = list(places), [], []
    for i, (number, stack) in enumerate(queue):
        state = dict(zip(problem.variables, problem.numbering.values(number), strict=True))
        stack, reward = list(stack), 0.0
        if not is_goal(problem, state):
            outcomes = problem.transitions(state, advance(plan.root, stack, number)[0])
            assert outcomes, "an action that does not exist"
            for chance, changes, paid, ended in outcomes:
                reward += chance * paid
                following = problem.codec.state(state | changes), tuple(stack)
                if not ended and chance:
                    if following not in places:
                        places[following] = len(queue)
                        queue.append(following)
                    links.append((i, places[following], chance))
        rewards.append(reward)
    step = np.zeros((len(queue), len(queue)))
    for i, j, chance in links:
        step[i, j] += chance
    return chain_values(step, np.array(rewards), problem.gamma)[: len(starts)]
