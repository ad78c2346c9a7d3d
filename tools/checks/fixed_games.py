"""A fixed set of small and varied games, each with a judge that shares no code with the package."""

import functools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

import sisams_tf as st
from tools import known_games, large_games
from tools.benchmarks import simulators
from tools.checks import densities, independent, inflated_games, integrated
from tools.known_games import SIGNED, UNIT, actions_of, mirrored


class Case(NamedTuple):
    build: Callable
    regrets: Callable
    """Each player's true regret in a solution."""
    settings: dict


def on_lines(utility, low=0.0, high=1.0):
    return lambda found: integrated.judge(utility, found.strategies, low, high, ticks=1001)[1]


def by_ascent(game):
    return lambda found: independent.judge(game, independent.as_pairs(found.strategies), 2000, 40, 60)[1]


def of_quadratic(payoffs, best_response):
    """For pure profiles of a game whose best responses have a closed form."""

    def regrets(found):
        means = [own.probabilities @ own.actions for own in found.strategies]
        best = [payoffs(*means[:i], best_response(i, means), *means[i + 1 :])[i] for i in range(len(means))]
        return np.array(best) - payoffs(*means)

    return regrets


def _published():
    for name, (spaces, _) in known_games.FORMULAS.items():
        build = functools.partial(known_games.game, name)
        if name in densities.ANSWERS:
            brief = {"tolerance": 3e-3, "support_size": 64} if len(spaces) > 2 or name == "sion_wolfe" else {}
            settings = densities.settings(name) | brief
            yield name, Case(build, lambda found, name=name: densities.checked(name, found.strategies)[1], settings)
        else:
            yield name, Case(build, on_lines(known_games.numpy_utility(name), *spaces[0].low, *spaces[0].high), {})


def _built_in():
    games = st.games
    for name, build, settings in [
        ("interval", games.interval, {}),
        ("circle", games.circle, {}),
        ("glicksberg_gross", games.glicksberg_gross, {}),
        ("security", games.security, {}),
        ("all_pay", games.all_pay, {}),
        ("blotto", games.blotto, {}),
        ("blotto_10_fields", lambda: games.blotto(fields=10), {"support_size": 128, "tolerance": 5e-6}),
        ("all_pay_3_players", lambda: games.all_pay(3), {"tolerance": 1e-5}),
        ("blotto_3_players", lambda: games.blotto(3), {"support_size": 48, "tolerance": 2e-3}),
        ("security_2d", lambda: games.security(2), {"support_size": 256, "tolerance": 2e-3}),
        ("chopstick", games.chopstick, {"support_size": 128, "tolerance": 4e-3}),
    ]:
        yield name, Case(build, by_ascent(independent.GAMES[name]), settings)
    yield "all_pay, unshared", Case(games.all_pay, by_ascent(independent.all_pay()), {"symmetric": False})
    settings = {"support_size": 16, "tolerance": 1e-3}
    yield "all_pay, 4 players", Case(lambda: games.all_pay(4), by_ascent(independent.all_pay(4)), settings)
    yield (
        "blotto, 20 fields",
        Case(lambda: games.blotto(fields=20), by_ascent(independent.blotto(20)), {"tolerance": 1e-3}),
    )

    def exactly(found):
        return independent.hard_blotto_regrets(independent.as_pairs(found.strategies))

    yield "hard_blotto", Case(lambda: games.blotto(beta=math.inf), exactly, {"support_size": 192, "tolerance": 5e-2})


def _random():
    # On the last three Fourier games for two, exchange alone stalls.
    seeds = {
        ("fourier", 2): (0, 1, 9, 23, 41),
        ("polynomial", 2): (0, 1),
        ("fourier", 3): (0, 1),
        ("polynomial", 3): (0, 1),
    }
    for (kind, players), own in seeds.items():
        for seed in own:
            make = functools.partial(known_games.random_game.__wrapped__, kind, players, seed)
            game, utility = make()
            judge = on_lines(utility, *game.spaces[0].low, *game.spaces[0].high)
            yield f"{kind} {seed}, {players} players", Case(lambda make=make: make()[0], judge, {})
    for seed in range(10):
        game, settings, shares = inflated_games.random_case(seed, np)

        def judge(found, shares=shares):
            return shares(found) * found.payoff_ranges

        yield f"inflated {seed}", Case(lambda game=game: st.Game(game.spaces, game.utility), judge, settings)


def _markets():
    costs = 0.02 * np.arange(12)

    def profits(*amounts):
        return [own * (1 - sum(amounts) - cost) for own, cost in zip(amounts, costs, strict=False)]

    judge = of_quadratic(profits, lambda i, x: max(0, (1 - costs[i] - sum(x) + x[i]) / 2))
    yield "12 firms", Case(lambda: st.Game([(0, 1000)] * 12, profits), judge, {})

    def noisy(x, y, seed):
        return [own + x * y * 0.2 * tf.random.stateless_normal([], seed, dtype=x.dtype) for own in profits(x, y)]

    yield "2 firms, noisy", Case(lambda: st.Game([UNIT] * 2, noisy), judge, {})

    def capped(x, y):
        return [own * (90 - x - y) if own <= 20 else -math.inf for own in (x, y)]

    yield "capped", Case(lambda: st.Game([(0, 1000)] * 2, capped), of_quadratic(capped, lambda *_: 20), {})

    def in_a_disc(x):
        return [x @ [3, 4] if x @ x <= 1 else -math.inf]

    judge = of_quadratic(in_a_disc, lambda *_: np.array([0.6, 0.8]) * (1 - 1e-15))
    yield "in a disc", Case(lambda: st.Game([st.Box([-2, -2], 2)], in_a_disc), judge, {})

    def contest(*efforts):
        return [own / sum(efforts) - own for own in efforts]

    judge = of_quadratic(contest, lambda i, x: max(0, (sum(x) - x[i]) ** 0.5 - (sum(x) - x[i])))
    yield "Tullock", Case(lambda: st.Game([(0, math.inf)] * 3, contest), judge, {})
    for name, build in ("10 markets", lambda: large_games.markets(5, 10)), ("6 cars", lambda: large_games.cars(6)):
        yield name, Case(build, functools.partial(_by_slsqp, build()), {})


def _by_slsqp(game, found):
    from scipy import optimize

    actions, regrets = np.split(actions_of(found), game.players), []
    for player, space in enumerate(game.spaces):

        def loss(own, player=player):
            return -game.utility(*actions[:player], own, *actions[player + 1 :])[player]

        budget = [optimize.LinearConstraint(np.ones(space.dim), *[space.total] * 2)] if hasattr(space, "total") else []
        best = optimize.minimize(
            loss, actions[player], method="SLSQP", bounds=[(0, 100)] * space.dim, constraints=budget
        )
        regrets.append(loss(actions[player]) - best.fun)
    return np.array(regrets)


def _without_a_formula():
    def parrilo(x, y, slope=5):
        return slope * x * y - 2 * x**2 - 2 * x * y**2 - y

    def noisy(x, y, seed):
        return parrilo(x, y, 5 + tf.random.stateless_normal([], seed, dtype=x.dtype))

    judge = on_lines(known_games.numpy_utility("parrilo_3_2"), -1, 1)
    yield "Parrilo, noisy", Case(lambda: st.Game.zero_sum([SIGNED] * 2, noisy), judge, {})

    def rounded(x, y):
        return tf.cast(tf.sigmoid(tf.cast(20 * (x - y), tf.float32)), x.dtype) - x

    yield "all_pay, float32", Case(lambda: mirrored(UNIT, rounded), by_ascent(independent.all_pay()), {})
    batched = functools.partial(mirrored, UNIT, lambda x, y: 1 / (1 + np.exp(20 * (y - x))) - x, black_box=True)
    yield "all_pay, black box", Case(batched, by_ascent(independent.all_pay()), {})

    def wait():
        until = time.perf_counter() + 6e-5
        while time.perf_counter() < until:
            pass

    for name in ("2 firms", "price war", "Glicksberg-Gross (mixed)", "all-pay (a density)"):
        spaces, utility, _ = simulators.GAMES[name]()
        judge = on_lines(np.vectorize(lambda x, y, utility=utility: tuple(map(float, utility(x, y)))), *spaces[0])
        yield f"{name}, few calls", Case(lambda name=name: simulators.behind(wait, name)[0], judge, {"time_limit": 15})


def cases():
    return dict(case for kind in (_published, _built_in, _random, _markets, _without_a_formula) for case in kind())
