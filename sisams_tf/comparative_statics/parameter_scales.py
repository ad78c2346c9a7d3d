"""Finds the scale of each of a game's parameters, to which finite differences and searches size their steps.

A step that is too short is lost in rounding, and would give a derivative of 0. The parameters are handled as one
vector, whose numbers are called its *entries*. The game must have been *prepared* by a solve, which leaves sample
profiles and the ranges of the payoffs in its cache.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sisams_tf.bayes_nash.game import ex_post_game, prior_of
from sisams_tf.core.errors import InputError
from sisams_tf.core.game import Game, WorkingGame
from sisams_tf.core.parameters import Parameters
from sisams_tf.core.spaces import Array
from sisams_tf.core.staged_game import StagedGame, agent_game_of
from sisams_tf.core.user_functions import accepted_keywords, takes_seed
from sisams_tf.evaluation.outcomes import expected_outcome
from sisams_tf.metagame.strategy import Strategy
from sisams_tf.utilities.direct_calls import DirectCalls

_PROBE_COUNT = 4  # profiles at which a parameter's effect is measured
_TYPES_PROBE_COUNT = 32  # In an auction most profiles say nothing, since a loser's payoff is 0.
# These changes measure it, as fractions of the parameter, or of 1 if that is larger. The second is for units so large
# that the effect of the first is below the last number, as a fraction of the size of what it changes.
_PROBE_STEPS = np.array([1e-6, 1])
_MIN_MEASURED_EFFECT = 1e-14
# An entry is near 0 if it is below this fraction of the change in it that would alter some function by its whole size.
# Its scale is then the second fraction of that change.
_NEAR_ZERO_FRACTION = 0.01
_SCALE_NEAR_ZERO = 0.2


def parameter_scales(game: Game, outcome: Callable[..., Any] | None) -> Array:
    """Returns the size of each entry of the vector, to which the steps of finite differences are relative.

    That is normally the entry's magnitude. But a parameter at or near 0, such as a tax that has yet to be levied, says
    nothing about its own units. These come from its effect on the payoffs, the constraints or the user's `outcome`,
    whichever is strongest. If it has none, its size is 1.
    """
    effect_meters = _effect_meters(game, outcome)
    scales = []
    for name, value in game._parameters.items():
        magnitudes = np.abs(np.ravel(value))
        # Each entry moves by a different amount, so that their effects do not cancel.
        direction = np.linspace(1, 0.5, len(magnitudes)).reshape(np.shape(value))
        full_change = 0.0  # the change that would alter some function by its whole size
        for step in _PROBE_STEPS * max(1, magnitudes.max()):
            moved = game._parameters.with_values({name: value + step * direction})
            effect = max(meter(moved) for meter in effect_meters)
            if effect > _MIN_MEASURED_EFFECT:
                full_change = step / effect
                break
        entry_scales = np.where(
            magnitudes < _NEAR_ZERO_FRACTION * full_change, _SCALE_NEAR_ZERO * full_change, magnitudes
        )
        scales.append(np.where(entry_scales > 0, entry_scales, magnitudes.max() or 1))
    return np.concatenate(scales)


def _effect_meters(game: Game, outcome: Callable[..., Any] | None) -> list[Callable[[Parameters], float]]:
    """Returns a function for the payoffs, for each constraint and for the outcome, which takes other parameters.

    It returns the largest change that those make at a few sample profiles, relative to the size of what is changed.
    """
    if game._information:
        return [_meter_of(game, functools.partial(_ex_post_payoffs, game))]
    agent_game = agent_game_of(game)  # For a game with stages, this is the simultaneous-move game with its payoffs.
    prepared = agent_game._workspace.prepared
    actions = [points[-_PROBE_COUNT:] for points in prepared.probes.points]

    def payoffs(parameters: Parameters) -> Array:
        changed = WorkingGame(agent_game.with_parameters(parameters), all_constraints=prepared.game.all_constraints)
        return DirectCalls(changed, uses_feasible_profiles=False).payoffs_at(np.hstack(actions)).T

    def values(function: Callable[..., Any], players: Sequence[int], parameters: Parameters) -> Array:
        spaces = [agent_game.spaces[player] for player in players]
        profiles = [[Strategy(actions[player][[k]], [1.0]) for player in players] for k in range(len(actions[0]))]
        return np.array([expected_outcome(function, profile, spaces, parameters) for profile in profiles])

    everyone = range(agent_game.players)
    functions: list[tuple[Callable[..., Any], Sequence[int]]] = [(c.f, everyone) for c in agent_game.constraints]
    functions += [(c.f, [player]) for player in everyone for c in agent_game.spaces[player].user_constraints()]
    if isinstance(game, StagedGame) and outcome:
        outcome = game.timing.as_function_of_agents(outcome, game._parameters)
    if outcome and not takes_seed(outcome):
        functions.append((outcome, everyone))
    return [
        _meter_of(game, payoffs, prepared.payoff_scale.ranges),
        *(
            _meter_of(game, functools.partial(values, function, players))
            for function, players in functions
            if accepted_keywords(function, game._parameters, len(players))
        ),
    ]


def _meter_of(
    game: Game, values_at: Callable[[Parameters], Array], sizes: Array | None = None
) -> Callable[[Parameters], float]:
    """Returns the function that measures the effect of other parameters on some `[profiles, entries]` values."""
    base_values = functools.cache(lambda: values_at(game._parameters))

    def meter(parameters: Parameters) -> float:
        try:
            base = base_values()
            with np.errstate(all="ignore"):
                effects = np.abs(values_at(parameters) - base) / (np.abs(base).max(0) if sizes is None else sizes)
        except InputError:  # A function need not be defined at sample profiles, or at other parameters.
            return 0.0
        return float(effects[np.isfinite(effects)].max(initial=0))

    return meter


def _ex_post_payoffs(game: Game, parameters: Parameters) -> Array:
    """Returns the payoffs of a game with private types, at fixed samples of the actions and the types."""
    direct_calls = DirectCalls(WorkingGame(ex_post_game(game, prior_of(game)).with_parameters(parameters)))
    rng = np.random.default_rng(0)
    profiles = np.hstack([rng.permutation(space.sample(rng, _TYPES_PROBE_COUNT)) for space in direct_calls.spaces])
    return direct_calls.payoffs_at(profiles).T
