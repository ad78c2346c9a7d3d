"""Defines `solve`, which finds a Nash equilibrium, and `evaluate`, which measures the regrets of any profile.

They check their arguments, and pass the work on: to `simultaneous.py` for a game in which all the players move at once,
to `staged_run.py` for a game with two stages, and to `bayesian_run.py` for a game with private types.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

from sisams_tf.analysis.preparation import require_game
from sisams_tf.core.errors import InputError, logger, require_known_keys
from sisams_tf.core.game import Game
from sisams_tf.core.lazy import is_tensorflow_loaded, keras_model, tf
from sisams_tf.core.staged_game import StagedGame
from sisams_tf.evaluation.regret import Evaluation
from sisams_tf.metagame.strategy import Profile
from sisams_tf.metagame.support_size import SupportSize
from sisams_tf.outputs.files import PathLike
from sisams_tf.outputs.solution import Solution
from sisams_tf.runs.bayesian_run import check_bayesian, solve_bayesian
from sisams_tf.runs.process_settings import temporary_process_settings
from sisams_tf.runs.run import deviations_in_action_dtype
from sisams_tf.runs.simultaneous import check_simultaneous, evaluate_strategies, read_profile, solve_simultaneous
from sisams_tf.runs.staged_run import check_staged, evaluation_of, solve_staged
from sisams_tf.solver.settings import Settings


def solve(
    game: Game,
    support_size: SupportSize = None,
    *,
    start: Any = None,
    workdir: PathLike | None = None,
    progress: bool | None = None,
    distribute: "tf.distribute.Strategy | None" = None,
    **settings: Any,
) -> Solution:
    """Finds a Nash equilibrium of a game, in pure or mixed strategies.

    By default it first looks for a pure equilibrium. Failing that, it takes steps of SISAMS (Martin and Sandholm's
    Simultaneous Incremental Support Adjustment and Metagame Solving), a gradient method that moves each player's few
    actions and their probabilities together. It refines the mixed strategies that this gives. A fresh search of the
    full game, the final verification, then measures each player's regret.

    For a game from `game.led_by` or `Game.in_stages`, it finds a subgame perfect equilibrium. The settings then apply
    to the second stage too, and `method="paper"`, `model_class`, `symmetric=True`, `trials` and `distribute` are
    refused.

    In a game with `types`, it finds a Bayes-Nash equilibrium, and the strategy of a player with a type is a `Policy`.
    Unless the types are finitely many, `method="paper"`, `model_class` and `trials` are refused.

    Args:
        game: The game to solve.
        support_size: The largest number of atoms (actions with positive probability) in a strategy, as one number for
            all players or a list with one for each. By default it suits the game, and is usually 64. For two players,
            memory is about 300 bytes times its square. A size that cannot fit is refused before anything is allocated.
        start: A profile to start from, in any form that `evaluate` takes.
        workdir: A folder for checkpoints, TensorBoard logs, the solution and its plot. Using it again resumes the run,
            and only `tolerance`, `time_limit`, `steps`, `trials` and `prove` may then change.
        progress: Whether to show progress on standard error. If it is left unset, progress shows at a terminal or in a
            notebook once the solve has lasted 3 seconds.
        distribute: A `tf.distribute.MirroredStrategy`, over whose devices the steps and the searches are split. Inside
            a strategy's scope, the default is that strategy.
        **settings: Any of the following, which are also the keys of a config.

            - `method="auto"`: `"auto"` picks methods that suit the game. `"paper"` is SISAMS exactly as published, and
              is far less accurate.
            - `tolerance=None`: The regret to reach, as a fraction of each player's payoff range (its highest payoff
              less its lowest). `None` aims for 1e-6, but accepts a looser one where jumps or noise demand it. A number
              that you give is never loosened, even 1e-6. 0 runs all the steps.
            - `time_limit=120`: Seconds for the whole call, or `None` for no limit. The last tenth is kept for the final
              verification.
            - `steps=100_000`: The largest number of SISAMS iterations. `"auto"` usually takes a few hundred.
            - `seed=0`: Fixes the result on a given machine, unless the time limit cuts in.
            - `trials=1`: How many times `"auto"` reaches an equilibrium, from different starts. The distinct ones are
              listed in the solution's `equilibria`.
            - `symmetric=None`: `True` learns one strategy for all players, `False` never does, and `None` lets `"auto"`
              detect whether the game is symmetric.
            - `prove=None`: `None` makes a short attempt to prove upper bounds on the regrets, `True` goes on until they
              are proved or time is up, and `False` makes none.
            - `spread=None`: Whether strategies may have uniform segments, which make up a density. `None` uses them
              only where atoms cannot meet the tolerance, `True` wherever they are better, and `False` never.
            - `model_class=None`: A subclass of `SISAMS`, whose `train_step` takes the steps.
            - `optimizer="adam"`: For `"paper"` only, the name of a Keras optimizer.
            - `weight_learning_rate=0.01`: For `"paper"` only, the first step size of the logits of the probabilities.
            - `support_learning_rate=0.01`: For `"paper"` only, the first step size of the atoms' positions.
            - `decay_steps=2000`: For `"paper"` only. Both step sizes are divided by `1 + iteration / decay_steps`.

    Returns:
        The best profile that was found, with its values and regrets. Check its `converged`, because a solve that misses
            the tolerance or runs out of time raises no error.

    Raises:
        InputError: The game, a setting or `start` is not valid, or `workdir` is in use or holds a different run.
        OSError: A file in `workdir` cannot be written.
        KeyboardInterrupt: Ctrl-C was pressed. With a `workdir` the run is saved first, and SIGTERM has the same effect.

    Examples:
        Cournot competition between two firms has a pure equilibrium:

        >>> import sisams_tf as st
        >>> def profits(x, y):
        ...     price = 90 - x - y
        ...     return price * x, price * y
        >>> solution = st.solve(st.Game([(0, 100), (0, 100)], profits))
        >>> solution.converged, [strategy.actions.round(3) for strategy in solution.strategies]
        (True, [array([30.]), array([30.])])

        In this zero-sum game on [-1, 1], the first player mixes the two ends:

        >>> solution = st.solve(st.games.interval())
        >>> solution.strategies[0].actions, solution.strategies[0].probabilities.round(3)
        (array([-1.,  1.]), array([0.5, 0.5]))
    """
    require_game(game)
    require_known_settings(game, settings)
    checked_settings = Settings(support_size=support_size, **settings)
    start_profile = None if start is None else read_profile(game, start)
    if (isinstance(game, StagedGame) or game._information) and distribute is not None:
        raise InputError("A game with stages or private types is solved on one device; leave out distribute.")
    solution = solve_with_settings(game, checked_settings, start_profile, workdir, progress, distribute)
    # A caller who finds that the solve has not converged will read the solution, which has the same remarks.
    if solution.converged:
        for remark in solution.remarks:
            logger.warning(remark)
    return solution


def solve_with_settings(
    game: Game,
    settings: Settings,
    start: Profile | None = None,
    workdir: PathLike | None = None,
    progress: bool | None = False,
    distribute: "tf.distribute.Strategy | None" = None,
) -> Solution:
    """Does the work of `solve` once its arguments have been checked, and logs no remarks."""
    if isinstance(game, StagedGame):
        return solve_staged(game, settings, start, workdir, progress)
    if game._information:
        return solve_bayesian(game, settings, start, workdir, progress)
    return solve_simultaneous(game, settings, start, workdir, progress, _replicas_for(distribute))


def _replicas_for(distribute: "tf.distribute.Strategy | None") -> "keras_model.TensorFlowReplicas | None":
    """Returns the devices of this strategy, or else of the one in whose scope the call is made, or None."""
    if distribute is None and is_tensorflow_loaded() and tf.distribute.has_strategy():
        distribute = tf.distribute.get_strategy()
    replicas = None if distribute is None else keras_model.TensorFlowReplicas(distribute)
    if replicas and replicas.has_workers:
        raise InputError("solve works on one machine; for several, run python -m sisams_tf.train with TF_CONFIG set.")
    return replicas


def require_known_settings(game: Game, settings: Mapping[str, Any]) -> None:
    """Refuses a keyword that is not a setting, with particular advice if it is one of the game's parameters."""
    setting_names = [field.name for field in dataclasses.fields(Settings)]
    misplaced_names = sorted({"parameters", *game._parameters}.intersection(settings).difference(setting_names))
    if misplaced_names:
        raise InputError(
            f"{misplaced_names[0]} is not a setting; to change a parameter, pass game.with_parameters(name=value)."
        )
    require_known_keys(settings, setting_names, "setting")


def evaluate(game: Game, strategies: Any, *, seed: int = 0, **settings: Any) -> Evaluation:
    """Measures how far any profile is from a Nash equilibrium of the full game.

    It looks for each player's best deviation with the thorough search that gives `solve` its verdict, and then tries to
    prove upper bounds on the regrets.

    In a game with stages, the strategies give the play on the equilibrium path. A first mover's deviation is answered
    by an equilibrium of the second stage, and its regret is not proved.

    In a game with private types, each type may deviate in its own way, and a regret is the mean over the types.

    Args:
        game: The game in which the profile is played.
        strategies: A `Solution`, a `SISAMS` model, the path of a strategy file or a run's folder, or a list with an
            item for each player. An item is one action, a `Strategy`, an `(actions, probabilities)` pair, a dict with
            those two keys, or a dict from labels to their probabilities. For a player with a private type it may
            also be a `Policy`, a function from a type to an action, or a dict from each type to one of those items.
        seed: Fixes the random numbers of the search.
        **settings: Any of the following, which control the proof.

            - `prove=None`: `None` makes a short attempt, `True` goes on until the bounds are proved or time is up, and
              `False` makes none.
            - `tolerance=None`: The bound that the proof aims for, as a fraction of each player's payoff range. `None`
              means 1e-6, or a looser bound where `solve` would accept one.
            - `time_limit=120`: Seconds, or `None` for no limit. A short limit cuts only the proof, and never the
              search. The analysis of the game that comes before the search is not counted. A longer limit than the
              default also allows more calls of a black-box utility, which is one whose code yields no formula.

    Returns:
        Each player's value, regret and best deviation, with any proved bounds, and the state of any constraints.

    Raises:
        InputError: The game or a setting is not valid, or the strategies do not fit the game's spaces.

    Examples:
        Player 0 mixes -1 and 1 equally, and player 1 plays 0.5:

        >>> import sisams_tf as st
        >>> evaluation = st.evaluate(st.games.interval(), [([-1, 1], [0.5, 0.5]), 0.5])
        >>> evaluation.regrets.round(6)
        array([1.  , 0.25])
    """
    require_known_keys(settings, ("prove", "tolerance", "time_limit"), "setting")
    checked_settings = Settings(seed=seed, **settings)
    with temporary_process_settings():
        if isinstance(game, StagedGame) or getattr(game, "_information", None):
            return evaluation_of(check_strategies(game, strategies, checked_settings))
        candidate, _ = evaluate_strategies(game, strategies, checked_settings)
    evaluation = candidate.evaluation
    return dataclasses.replace(evaluation, deviations=deviations_in_action_dtype(game.spaces, evaluation))


def check_strategies(game: Game, strategies: Any, settings: Settings) -> Solution:
    """Returns a given profile of any game as a solution, which is converged if it meets the settings' tolerance."""
    if isinstance(game, StagedGame):
        return check_staged(game, strategies, settings)
    if game._information:
        return check_bayesian(game, strategies, settings)
    return check_simultaneous(game, strategies, settings)
