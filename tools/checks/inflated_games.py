"""Solves random games that have been given wide bounds, penalties and odd units, and checks each on the plain game.

The plain game is on [0, 1] for both players, and is sometimes moved far from 0. Outside it a player only loses, so the
inflated game has the same best responses. A verdict is false if it says "converged" where a grid search finds a regret
above the tolerance times the plain game's payoff range.
"""

import argparse
import collections
import multiprocessing
from typing import NamedTuple

import numpy as np

from tools.checks import integrated
from tools.measuring import hide_notices, print_header, print_row, quieten

KINDS = ("polynomial", "waves", "market", "contest", "auction")


class Trial(NamedTuple):
    seed: int
    kind: str
    converged: bool
    has_stretches: bool
    excess: float
    """The grid's largest regret, over the tolerance times the plain range."""

    @property
    def is_false(self):
        return self.converged and self.excess > 1


def plain_payoff(kind, rng):
    """One player's payoff as a function of the library, its own action and its rival's."""
    c, (a, b) = rng.normal(size=(3, 3)), rng.uniform(0.5, 1, 2)
    return {
        "polynomial": lambda xp, x, y: sum(
            c[i, j] * (2 * x - 1) ** (i + 1) * (2 * y - 1) ** j for i, j in np.ndindex(3, 3)
        ),
        "waves": lambda xp, x, y: sum(c[k, 0] * xp.cos(3 * (k + 1) * x + 4 * c[k, 1] * y + c[k, 2]) for k in range(3)),
        "market": lambda xp, x, y: x * (xp.maximum(a - x - b * y, 0) - 0.1),
        "contest": lambda xp, x, y: a * (1 + xp.tanh(8 * b * (x - y))) / 2 - x,
        "auction": lambda xp, x, y: a * (1 + xp.sign(x - y)) / 2 - x,
    }[kind]


def inflated(payoff, offset, xp, rng):
    """The payoff in other units, and with a cost of some shape for leaving [0, 1]."""
    unit, steepness, shape = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(0, 8), rng.integers(3)
    shift = unit * rng.normal() * 10 ** rng.uniform(-1, 3)

    def result(x, y):
        x, y = x - offset, y - offset
        inside = [xp.minimum(xp.maximum(own, 0), 1) for own in (x, y)]
        excess = abs(x - inside[0])
        penalty = steepness * (excess, excess**2, xp.sign(excess))[shape]
        return shift + unit * (payoff(xp, *inside) - penalty)

    return result


def on_plain_game(strategy, offset):
    """What a piece plays outside [0, 1] becomes an atom at that bound."""
    import sisams_tf as st

    low, high = strategy.ends - offset
    lengths = np.diff([low, np.clip(0, low, high), np.clip(1, low, high), high], axis=0)
    shares = np.where(high > low, lengths / np.where(high > low, high - low, 1), [[0], [1], [0]])
    below, inside, above = shares * strategy.probabilities
    low, high = low.clip(0, 1), high.clip(0, 1)
    return st.Strategy([0, 1, *(low + high) / 2], [below.sum(), above.sum(), *inside], [0, 0, *(high - low) / 2])


def random_case(seed, library):
    """A game, its settings, and its judge, which gives a solution's regrets as shares of the plain game's ranges."""
    import sisams_tf as st

    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    payoffs = [plain_payoff(kind, rng) for _ in range(2)]
    offset = 10 ** rng.uniform(0, 3) * (rng.random() < 0.25)
    first, second = (inflated(payoff, offset, library, rng) for payoff in payoffs)
    game = st.Game([(0, offset + 10 ** rng.uniform(0, 4)) for _ in range(2)], lambda x, y: (first(x, y), second(y, x)))
    tolerance = 10 ** rng.uniform(-5 if kind == "auction" else -7, -1.5)
    size = 64 if kind == "auction" else int(rng.choice([2, 24, 24, 24]))

    def plain(x, y):
        return payoffs[0](np, x, y), payoffs[1](np, y, x)

    def shares(solution):
        grid = np.linspace(0, 1, 401)
        ranges = np.ptp(np.broadcast_arrays(*plain(grid[:, None], grid)), axis=(1, 2))
        return integrated.judge(plain, [on_plain_game(own, offset) for own in solution.strategies])[1] / ranges

    return game, {"support_size": size, "tolerance": tolerance, "seed": seed}, shares


def run_trial(seed, time_limit, library=None):
    """One in ten is written in TensorFlow, unless `library` is given."""
    import tensorflow as tf

    import sisams_tf as st

    game, settings, shares = random_case(seed, library or (tf if seed // len(KINDS) % 10 == 0 else np))
    solution = st.solve(game, time_limit=time_limit, **settings)
    has_stretches, excess = (
        any(own.spreads.any() for own in solution.strategies),
        shares(solution).max() / settings["tolerance"],
    )
    return Trial(seed, KINDS[seed % len(KINDS)], solution.converged, has_stretches, float(excess))


def _quiet_trial(seed):
    quieten()
    hide_notices()
    return run_trial(seed, time_limit=5)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", type=int, default=1000)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--quick", action="store_true", help="one game, in this process")
    args = parser.parse_args()
    if args.quick:
        trials = [run_trial(2, time_limit=1, library=np)]
    else:
        with multiprocessing.get_context("spawn").Pool(args.processes) as pool:
            trials = pool.map(_quiet_trial, range(args.games), chunksize=5)
    by_kind = collections.defaultdict(list)
    for trial in trials:
        by_kind[trial.kind].append(trial)
    print_header(
        "Kind", "Games", "Converged", "With stretches", "False verdicts", "Largest regret passed, in tolerances"
    )
    for kind, own in by_kind.items():
        passed = [trial for trial in own if trial.converged]
        counts = len(passed), sum(trial.has_stretches for trial in passed), sum(trial.is_false for trial in passed)
        print_row(kind, len(own), *counts, f"{max((trial.excess for trial in passed), default=0):.2f}")
    for trial in filter(lambda trial: trial.is_false, trials):
        print(trial)
    return int(any(trial.is_false for trial in trials))


if __name__ == "__main__":
    raise SystemExit(main())
