"""Finite games for the tests and the tools, and judges that share no code with the package."""

import numpy as np

WORTHS = np.array([1.0, 1.3, 1.7, 2.2, 2.9, 3.1])


def opposed_tables(players, actions, seed, opposition=0.9):
    """Normal payoffs, each pair with the correlation -opposition / (players - 1). At 1 they would sum to 0."""
    correlation = -opposition / (players - 1)
    covariance = correlation + (1 - correlation) * np.eye(players)
    cells = np.random.default_rng(seed).multivariate_normal(np.zeros(players), covariance, (actions,) * players)
    return list(np.moveaxis(cells, -1, 0))


def mixes_of(solution, tables):
    """A probability for every index."""
    pairs = zip(solution.strategies, np.shape(tables[0]), strict=True)
    return [np.bincount(own.actions, own.probabilities, count) for own, count in pairs]


def table_regrets(tables, mixes):
    regrets = []
    for player, table in enumerate(tables):
        earned = np.moveaxis(np.asarray(table, float), player, 0)
        for mix in reversed([own for other, own in enumerate(mixes) if other != player]):
            earned = earned @ mix
        regrets.append(mixes[player] @ (earned.max() - earned))
    return np.array(regrets)


def whole_blotto(troops=(100, 80), worths=WORTHS, spaces=None):
    import sisams_tf as st

    def worth_won(x, y):
        return sum(worth * (1 if a > b else 0.5 if a == b else 0) for worth, a, b in zip(worths, x, y, strict=True))

    return st.Game.zero_sum(spaces or [st.Simplex(len(worths), own, integer=True) for own in troops], worth_won)


def blotto_exploitability(solution, troops=(100, 80), worths=WORTHS, cap=np.inf):
    """What the best splits win against the two strategies, by dynamic programming, less all that there is to win."""
    won = 0
    for army, rival in zip(troops, reversed(solution.strategies), strict=True):
        best = [0.0] + [-np.inf] * army
        for worth, sent in zip(worths, rival.actions.T, strict=True):
            gains = [worth * np.heaviside(own - sent, 0.5) @ rival.probabilities for own in range(army + 1)]
            best = [
                max(best[used - own] + gains[own] for own in range(int(min(used, cap)) + 1)) for used in range(army + 1)
            ]
        won += best[army]
    return won - sum(worths)
