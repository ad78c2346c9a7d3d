"""Values and regrets of profiles with stretches, by Gauss's rule in NumPy. It shares no code with the package.

The package has to find a payoff's jumps. This is told them: they lie where two actions differ by one of `offsets`.
"""

import functools

import numpy as np

NODES, WEIGHTS = np.polynomial.legendre.leggauss(2)
PARTS = 64
"""Long stretches are cut first, for the kinks that two rivals make between them."""


def _ends(strategy):
    middles, spreads = np.ravel(strategy.actions), np.ravel(strategy.spreads)
    return middles - spreads, middles + spreads


def distribution(strategy, actions):
    low, high = _ends(strategy)
    actions = np.asarray(actions)[:, None]
    shares = np.where(high > low, (actions - low) / np.where(high > low, high - low, 1), actions >= low)
    return shares.clip(0, 1) @ strategy.probabilities


def distribution_error(strategy, exact, low, high):
    """The largest difference from a distribution function, on a grid and on both sides of each piece's ends."""
    ends = np.concatenate(_ends(strategy))
    actions = np.concatenate([np.linspace(low, high, 2001), ends, ends - 1e-9 * (high - low)]).clip(low, high)
    return np.abs(distribution(strategy, actions) - np.clip(exact(actions), 0, 1)).max()


def _in_parts(strategy):
    """The parts' low ends, high ends and chances."""
    (low, high), parts = _ends(strategy), []
    for start, end, chance in zip(low, high, strategy.probabilities, strict=True):
        count = 1 + int(PARTS * max(chance, (end - start) / (high.max() - low.min()))) if end > start else 1
        edges = np.linspace(start, end, count + 1)
        parts.append([edges[:-1], edges[1:], np.full(count, chance / count)])
    return np.hstack(parts)


def _rule(parts, cuts):
    """For each row of `cuts`, actions and their chances, from the parts cut at those places."""
    low, high, probabilities = parts
    edges = np.pad(np.sort(cuts), [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))[..., None].clip(low, high)
    lengths = np.diff(edges, axis=1)
    shares = np.where(high > low, lengths / np.where(high > low, high - low, 1), np.eye(lengths.shape[1], 1))
    actions = edges[:, :-1, :, None] + lengths[..., None] * (1 + NODES) / 2
    chances = (shares * probabilities)[..., None] * WEIGHTS / 2
    actions, chances = actions.reshape(len(cuts), -1), chances.reshape(len(cuts), -1)
    live = np.argsort(chances == 0, axis=1, kind="stable")[:, : (chances > 0).sum(axis=1).max()]
    return np.take_along_axis(actions, live, 1), np.take_along_axis(chances, live, 1)


def payoffs(utility, strategies, player, trials, offsets=(0,)):
    rivals = [_in_parts(own) for seat, own in enumerate(strategies) if seat != player]
    cells = np.prod([len(NODES) * (own.shape[1] + 2 * len(offsets)) for own in rivals])
    results = []
    for batch in np.array_split(trials, min(len(trials), 1 + len(trials) * cells // 100_000)):
        actions, chances = [], []
        for axis, rival in enumerate(rivals):
            shape = [len(batch), *(-1 if own == axis else 1 for own in range(len(rivals)))]
            rule = _rule(rival, batch[:, None] + np.union1d(offsets, np.negative(offsets)))
            actions.append(rule[0].reshape(shape))
            chances.append(rule[1].reshape(shape))
        actions.insert(player, batch.reshape(-1, *[1] * len(rivals)))
        weighted = functools.reduce(np.multiply, chances, utility(*actions)[player])
        results.append(weighted.reshape(len(batch), -1).sum(axis=1))
    return np.concatenate(results)


def judge(utility, strategies, low=0.0, high=1.0, offsets=(0,), ticks=4001, is_shared=False):
    """Values and regrets, over a grid and both sides of every kink. `utility` is as for a Game.

    If the game is symmetric and the strategy `is_shared`, one player stands for all.
    """
    ends = np.concatenate([np.concatenate(_ends(own)) for own in strategies])
    kinks = np.unique(np.add.outer(ends, np.union1d(offsets, np.negative(offsets))))
    beside = np.add.outer(kinks, 1e-12 * (high - low) * np.array([-1, 0, 1]))
    trials = np.unique(np.concatenate([np.linspace(low, high, ticks), beside.ravel(), kinks[1:] - np.diff(kinks) / 2]))
    values, regrets = [], []
    for player in range(1 if is_shared else len(strategies)):
        (actions,), (chances,) = _rule(_in_parts(strategies[player]), kinks[None])
        values.append(payoffs(utility, strategies, player, actions, offsets) @ chances)
        regrets.append(payoffs(utility, strategies, player, trials.clip(low, high), offsets).max() - values[-1])
    return np.resize(values, len(strategies)), np.resize(regrets, len(strategies))
