"""What people use instead, for two-player games that are zero-sum up to own costs. NumPy and HiGHS.

Each is a generator of ever better profiles.
"""

import itertools

import numpy as np
from scipy import optimize, sparse

from tools.checks.independent import local_optima

RESTART = "restart"
"""Yielded before work that owes nothing to what came before, so that the clock starts again."""


def _advantage(game, x, y):
    """A zero-sum matrix with the game's own equilibria."""
    return (game.payoff(0, x[:, None], y[None]) - game.payoff(1, y[None], x[:, None])) / 2 - _own_costs(game, x, y)


def _own_costs(game, x, y):
    """u0 + u1 is f(x) + g(y), and half of each is missing from half the difference of the payoffs."""
    f, g = (game.payoff(0, a, b) + game.payoff(1, b, a) for a, b in ((x, y[:1]), (x[:1], y)))
    return (g[None] - f[:, None]) / 2


def matrix_equilibrium(matrix):
    """Both players' weights from one linear program and its dual."""
    rows, columns = matrix.shape
    program = {
        "c": np.append(np.zeros(rows), -1),
        "A_ub": sparse.csc_array(np.column_stack([matrix.mean() - matrix.T, np.ones(columns)])),
        "b_ub": np.zeros(columns),
        "A_eq": np.append(np.ones(rows), 0)[None],
        "b_eq": [1],
        "bounds": [(0, None)] * rows + [(None, None)],
    }
    tight = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9, "presolve": False}
    # The simplex method is quicker on small programs, but can fail on near-duplicate actions.
    for method, options in [("highs-ds", tight)] * (rows < 400) + [("highs-ipm", tight), ("highs", {})]:
        result = optimize.linprog(**program, method=method, options=options)
        if result.status == 0:
            return [own.clip(0) / own.clip(0).sum() for own in (result.x[:-1], -result.ineqlin.marginals)]
    raise RuntimeError(result.message)


def _played(supports, weights):
    return [(points[own > 0], own[own > 0] / own.sum()) for points, own in zip(supports, weights, strict=True)]


def double_oracle(game, seed):
    """Adds every distinct profitable local best response in each round, and drops actions that have long been idle."""
    rng = np.random.default_rng(seed)
    supports, idle = [game.domain.random(rng, 32) for _ in range(2)], [np.zeros(32)] * 2
    while True:
        weights = matrix_equilibrium(_advantage(game, *supports))
        profile = _played(supports, weights)
        yield profile
        for player in range(2):
            peaks, heights = local_optima(game, profile, player, rng, cover=1000, starts=64, steps=40)
            own, other = profile[player], profile[1 - player]
            value = own[1] @ game.payoff(player, own[0][:, None], other[0][None]) @ other[1]
            order = np.argsort(-heights)[: (heights > value).sum()]
            _, firsts = np.unique(peaks[order].round(3), axis=0, return_index=True)
            ages = np.where(weights[player] > 0, 0, idle[player] + 1)
            supports[player] = np.vstack([supports[player][ages < 5], peaks[order[firsts]]])
            idle[player] = np.append(ages[ages < 5], np.zeros(len(firsts)))


def _grids(domain, most):
    """Ever finer grids, each about half as large again as the last."""
    size = 0
    for ticks in itertools.count(3):
        if ticks > 60 and ticks % 20 != 1:
            continue
        grid = domain.grid(ticks)
        if len(grid) > most:
            return
        if len(grid) > 1.5 * size:
            size = len(grid)
            yield grid


def grid_program(game, seed):
    """A grid and one linear program. Only the grid that succeeds is timed, as if its size had been guessed."""
    for grid in _grids(game.domain, 1500):
        yield RESTART
        yield _played([grid, grid], matrix_equilibrium(_advantage(game, grid, grid)))


def fictitious_play(game, seed):
    """Alternating best responses to the empirical play, over a fine grid whose payoffs are tabulated once."""
    *_, grid = _grids(game.domain, 2500)
    matrix = np.vstack([_advantage(game, np.vstack([grid[:1], rows]), grid)[1:] for rows in np.array_split(grid, 20)])
    columns, counts, totals, row = matrix.T.copy(), np.zeros((2, len(grid))), np.zeros((2, len(grid))), seed % len(grid)
    for play in itertools.count(1):
        counts[0, row] += 1
        totals[1] += matrix[row]
        column = totals[1].argmin()
        counts[1, column] += 1
        totals[0] += columns[column]
        row = totals[0].argmax()
        if play >= 64 and play & (play - 1) == 0:
            yield _played([grid, grid], counts)
