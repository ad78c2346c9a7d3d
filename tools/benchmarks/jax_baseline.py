"""The paper's rule in JAX with Adam, written plainly: a utility of one profile, mapped over the supports.

`tuned=True` changes only the payoff layout to this package's: a sigmoid for the two-player softmax, and no short
trailing axis.
"""

import jax
import jax.numpy as jnp
import numpy as np

BETA = 20.0


def _plain_utility(name):
    def contest(x, y):
        bids = jnp.stack([x, y])
        won = jax.nn.softmax(BETA * bids, axis=0)
        return (won - bids if name == "all_pay" else won).sum(axis=1)

    def duel(x, y):
        first = _duel_payoff(name, ((x - y) ** 2).sum(), x[0], y[0])
        return jnp.stack([first, -first])

    return contest if name.startswith(("blotto", "all_pay")) else duel


def _duel_payoff(name, miss, x, y):
    if name == "glicksberg_gross":
        return (1 + x) * (1 + y) * (1 - x * y) / (1 + x * y) ** 2
    return 1 / (1 + 100 * miss)


def _tables(name, tuned, x, y):
    if not tuned:
        cells = jax.vmap(jax.vmap(_plain_utility(name), (None, 0)), (0, None))(x, y)
        return cells[..., 0], cells[..., 1]
    leads = [x[:, None, k] - y[None, :, k] for k in range(x.shape[1])]
    if name.startswith(("blotto", "all_pay")):
        won = sum(jax.nn.sigmoid(BETA * lead) for lead in leads)
        return (won - x, 1 - won - y.T) if name == "all_pay" else (won, len(leads) - won)
    first = _duel_payoff(name, sum(lead**2 for lead in leads), x[:, :1], y.T[:1])
    return first, -first


class JaxPaper:
    def __init__(self, name, dim, atoms, tuned):
        self.shape = (2, atoms, dim)
        self.squeeze = jax.nn.softmax if name.startswith("blotto") else jax.nn.sigmoid

        def atom_payoffs(supports, logits):
            first, second = _tables(name, tuned, *map(self.squeeze, supports))
            weights = [jax.nn.softmax(own) for own in logits]
            return [first @ weights[1], weights[0] @ second], weights

        def exploitability(logits, supports):
            return sum(u.max() - u @ w for u, w in zip(*atom_payoffs(supports, logits), strict=True))

        def mixed_payoff(own, player, supports, logits):
            u = atom_payoffs([own if seat == player else other for seat, other in enumerate(supports)], logits)[0][
                player
            ]
            return u @ (1 + u.argsort().argsort()) / atoms

        def iterate(state, _):
            (supports, logits), mean, square, done = state
            slopes = (
                [jax.grad(mixed_payoff)(supports[player], player, supports, logits) for player in range(2)],
                [-slope for slope in jax.grad(exploitability)(logits, supports)],
            )
            mean = jax.tree.map(lambda old, slope: 0.9 * old + 0.1 * slope, mean, slopes)
            square = jax.tree.map(lambda old, slope: 0.999 * old + 0.001 * slope**2, square, slopes)
            rate = 1e-2 / (1 + done / 2000) * jnp.sqrt(1 - 0.999 ** (done + 1)) / (1 - 0.9 ** (done + 1))
            moved = jax.tree.map(lambda p, m, s: p + rate * m / (jnp.sqrt(s) + 1e-7), (supports, logits), mean, square)
            return (moved, mean, square, done + 1), None

        self._run = jax.jit(lambda state, count: jax.lax.scan(iterate, state, length=count)[0], static_argnums=1)

    def reset(self, seed):
        supports = list(jnp.asarray(np.random.default_rng(seed).normal(size=self.shape), jnp.float32))
        parameters = (supports, [jnp.zeros(self.shape[1])] * 2)
        zeros = jax.tree.map(jnp.zeros_like, parameters)
        self.state = (parameters, zeros, zeros, jnp.zeros(()))

    def advance(self, count):
        self.state = jax.block_until_ready(self._run(self.state, count))

    def profile(self):
        pairs = zip(*self.state[0], strict=True)
        pairs = [(np.array(self.squeeze(x), float), np.array(jax.nn.softmax(w), float)) for x, w in pairs]
        return [(points, weights / weights.sum()) for points, weights in pairs]
