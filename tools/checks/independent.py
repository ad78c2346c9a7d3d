"""The paper's games in NumPy, and a search for regrets that shares no code with the package.

A profile here is a list of (points, probabilities) pairs, with points of shape [atoms, dim].
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import numpy as np

BETA = 20.0


@dataclasses.dataclass(frozen=True)
class Domain:
    kind: str
    dim: int = 1
    low: float = 0.0

    def nearest(self, points):
        if self.kind == "cube":
            return points.clip(self.low, 1)
        if self.kind == "sphere":
            return points / np.sqrt((points**2).sum(-1, keepdims=True))
        alive = np.ones(points.shape, bool)  # Michelot's projection on the simplex
        while True:
            lowered = points - ((points * alive).sum(-1, keepdims=True) - 1) / alive.sum(-1, keepdims=True)
            if not (alive & (lowered < 0)).any():
                return np.where(alive, lowered, 0)
            alive &= lowered >= 0

    def random(self, rng, count):
        if self.kind == "simplex":
            masses = rng.gamma(np.exp(rng.uniform(-1.5, 2, (count, 1))), size=(count, self.dim)) + 1e-300
            return masses / masses.sum(-1, keepdims=True)
        if self.kind == "sphere":
            return self.nearest(rng.normal(size=(count, self.dim)))
        return self.nearest(rng.uniform(self.low - 0.05, 1.05, (count, self.dim)))

    def grid(self, ticks):
        if self.kind == "sphere":
            angles = np.arange(ticks) * 2 * np.pi / ticks
            return np.column_stack([np.cos(angles), np.sin(angles)])
        if self.kind == "cube":
            return np.array(list(itertools.product(np.linspace(self.low, 1, ticks), repeat=self.dim)))
        bars = np.array(list(itertools.combinations_with_replacement(range(ticks), self.dim - 1)))
        return np.diff(bars, prepend=0, append=ticks - 1) / (ticks - 1)


@dataclasses.dataclass(frozen=True)
class NumpyGame:
    """`payoff(player, own, *others)`. `slope` has the same arguments, and gives the gradient in `own`."""

    domain: Domain
    payoff: Callable
    slope: Callable | None = None
    players: int = 2

    def gradient(self, player, own, *others):
        if self.slope:
            return self.slope(player, own, *others)
        steps = 1e-30j * np.eye(self.domain.dim)  # the complex-step derivative is exact to rounding
        return np.stack([self.payoff(player, own + step, *others).imag * 1e30 for step in steps], axis=-1)


def _share(own, *others):
    return 1 / (1 + np.exp(-BETA * own) * sum(np.exp(BETA * other) for other in others))


def _share_slope(own, *others):
    share = _share(own, *others)
    return BETA * share * (1 - share)


def _chopstick(_, own, other):
    won = _share(own, other)
    return _share(won.sum(-1), 1.5) - (own * won).sum(-1)


def _miss(player, own, other):
    return (1 - 2 * player) * ((own - other) ** 2).sum(-1)


def _catch(player, own, other):
    return (1 - 2 * player) / (1 + 100 * _miss(0, own, other))


def _catch_slope(player, own, other):
    return (2 * player - 1) * 200 * (own - other) * (_catch(0, own, other) ** 2)[..., None]


def _glicksberg_gross(player, own, other):
    product = own * other
    return ((1 - 2 * player) * (1 + own + other + product) * (1 - product) / (1 + product) ** 2)[..., 0]


def blotto(fields, players=2):
    return NumpyGame(
        Domain("simplex", fields), lambda _, *a: _share(*a).sum(-1), lambda _, *a: _share_slope(*a), players
    )


def all_pay(players=2):
    return NumpyGame(
        Domain("cube"), lambda _, *a: (_share(*a) - a[0])[..., 0], lambda _, *a: _share_slope(*a) - 1, players
    )


GAMES = {
    "interval": NumpyGame(Domain("cube", low=-1), _miss),
    "circle": NumpyGame(Domain("sphere", 2), _miss),
    "glicksberg_gross": NumpyGame(Domain("cube"), _glicksberg_gross),
    "security": NumpyGame(Domain("cube"), _catch, _catch_slope),
    "all_pay": all_pay(),
    "blotto": blotto(3),
    "blotto_10_fields": blotto(10),
    "all_pay_3_players": all_pay(3),
    "security_2d": NumpyGame(Domain("cube", 2), _catch, _catch_slope),
    "blotto_3_players": blotto(3, 3),
    "chopstick": NumpyGame(Domain("cube", 3), _chopstick),
}


def as_pairs(strategies):
    assert not any(own.spreads.any() for own in strategies), "stretches are judged by tools.checks.integrated"
    return [(np.reshape(s.actions, (len(s.probabilities), -1)), np.asarray(s.probabilities)) for s in strategies]


def expectation(function, profile, player):
    """`function(player, own, *others)` averaged over the other players' strategies, for a batch of own points."""
    others = [pair for seat, pair in enumerate(profile) if seat != player]
    cells = np.indices([len(chances) for _, chances in others]).reshape(len(others), -1)
    rivals = [points[cell] for (points, _), cell in zip(others, cells, strict=True)]
    joint = functools.reduce(np.multiply.outer, [chances for _, chances in others]).ravel()

    def expected(points):
        batches = np.array_split(points, min(len(points), 1 + len(points) * len(joint) // 50_000))
        return np.concatenate([np.moveaxis(function(player, b[:, None], *rivals), 1, -1) @ joint for b in batches])

    return expected


def local_optima(game, profile, player, rng, cover, starts, steps):
    """Where ascent ends, from the player's atoms and the better random points, and the payoffs there."""
    payoff, gradient = (expectation(function, profile, player) for function in (game.payoff, game.gradient))
    points = game.domain.random(rng, cover)
    ranked = np.argsort(-payoff(points))
    chosen = ranked[np.unique(np.geomspace(1, cover // 3, starts).astype(int) + np.arange(starts) - 1)]
    points = np.vstack([profile[player][0], points[chosen]])
    heights, slopes, rates = payoff(points), gradient(points), np.full(len(points), 1e-2)
    moving = np.arange(len(points))
    for _ in range(steps):
        trial = game.domain.nearest(points[moving] + rates[moving, None] * slopes[moving])
        move, trial_heights, trial_slopes = trial - points[moving], payoff(trial), gradient(trial)
        curvature = ((slopes[moving] - trial_slopes) * move).sum(-1) / np.maximum((move**2).sum(-1), 1e-300)
        up = trial_heights > heights[moving]
        rates[moving] = np.where(
            up, 1 / np.maximum(curvature, np.maximum(0.1 / rates[moving], 1e-4)), rates[moving] / 4
        )
        points[moving[up]], heights[moving[up]], slopes[moving[up]] = trial[up], trial_heights[up], trial_slopes[up]
        moving = moving[np.abs(move).max(-1) > 1e-7]
        if not len(moving):
            break
    return points, heights


def judge(game, profile, cover=20_000, starts=200, steps=150):
    """Each player's value and regret."""
    rng, values, regrets = np.random.default_rng(1), [], []
    for player, (points, chances) in enumerate(profile):
        values.append(expectation(game.payoff, profile, player)(points) @ chances)
        regrets.append(max(0, local_optima(game, profile, player, rng, cover, starts, steps)[1].max() - values[-1]))
    return np.array(values), np.array(regrets)


def hard_blotto_regrets(profile):
    """For two players and three fields. On each of two fields a best response just outbids an atom, or bids 0."""
    regrets = []
    for (own, own_chances), (other, chances) in (profile, profile[::-1]):
        order = np.argsort(other, axis=0)
        steps, beaten = np.take_along_axis(other, order, 0), np.vstack([np.zeros(3), chances[order].cumsum(0)])

        def won(field, forces, steps=steps, beaten=beaten):
            return sum(beaten[np.searchsorted(steps[:, field], forces, side), field] for side in ("left", "right")) / 2

        first, second = (np.append(steps[:, field] + 1e-13, 0) for field in (0, 1))
        rest = 1 - first[:, None] - second
        best = np.where(rest >= 0, won(0, first)[:, None] + won(1, second) + won(2, rest), 0).max()
        regrets.append(best - own_chances @ sum(won(field, own[:, field]) for field in range(3)))
    return np.array(regrets)
