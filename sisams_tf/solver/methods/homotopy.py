"""Leaps out of a local minimum, to an equilibrium of a small metagame on the atoms, the peaks and fresh points."""

import numpy as np

from sisams_tf.core.spaces import Array, Space
from sisams_tf.metagame.strategy import mixture
from sisams_tf.solver.attempt import Status
from sisams_tf.solver.method import NoState, Stateless
from sisams_tf.solver.round import Round
from sisams_tf.solver.supports import merging
from sisams_tf.solver.supports.barrier_path import DUST, trace_equilibrium
from sisams_tf.solver.supports.pools import without

_IDLE_MOVES_BEFORE_LEAPS = (2, 6)
"""One leap as soon as progress slows, and one more while enough moves are left before a stall to refine it."""
_MOST_CELLS, _LARGEST_POOL = 2**17, 96
"""The path takes hundreds of steps, and each contracts the payoff tensors and solves a dense system."""
PLAYERS = range(2, 6)
"""With more, that many cells leave each player under ten points."""
_MOST_CLUSTERS = _LARGEST_POOL // 4
"""The profile's own atoms get a quarter of the pool. A richer profile would only be made worse."""
_NEARLY_SOLVED = 1e-6
"""A score this low is no local minimum, and the leap would throw it away."""


class Homotopy(Stateless):
    name = "homotopy"
    takes = (Status.REFINED,)

    def step(self, this: Round, state: NoState) -> NoState | None:
        is_caught = this.attempt.idle in _IDLE_MOVES_BEFORE_LEAPS and this.current.score > _NEARLY_SOLVED
        if not is_caught or max(map(len, this.clusters)) > _MOST_CLUSTERS:
            return None
        oracle, profile, ranges = this.oracle, this.current.profile, this.current.evaluation.payoff_ranges
        pools = [_pool(this, player, window) for player, window in enumerate(oracle.windows(profile))]
        weights = trace_equilibrium([oracle.tensor(i, pools) / ranges[i] for i in range(len(pools))], this.out_of_time)
        this.remember([own.points for own in profile])
        found = [mixture(points, own, DUST) for points, own in zip(pools, weights, strict=True)]
        windows = oracle.windows(found)
        fitted = [merging.nearest(windows[i], own, this.sizes[i]) for i, own in enumerate(found)]
        this.move(this.grade(fitted))
        return state


def _pool(this: Round, player: int, window: Space) -> Array:
    """Up to a quarter atoms, a quarter peaks and an eighth remembered points, and fresh points for the rest."""
    attempt, size = this.attempt, min(_LARGEST_POOL, int(_MOST_CELLS ** (1 / this.survey.game.players)))
    atoms = merging.nearest(window, this.current.profile[player], size // 4).points
    known = [atoms, attempt.responses[player].peaks[: size // 4], attempt.memory[player][: size // 8]]
    points = np.vstack([*known, window.cover(this.rng, 2 * size)])
    return without(window.project(points), points[:0])[:size]
