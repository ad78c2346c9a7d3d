"""Draws a finished run's strategies, and the gain from each deviation from them.

strategies.png shows each player's mixed strategy. deviations.png shows what a player would
gain by playing each action while the others keep to their strategies. At an equilibrium that
gain is 0 on the player's support, and is nowhere positive. With private types, it shows the
most that each type gains. The game is the one that --config names, or else
the one that the train command recorded in the run's folder.
"""

from collections.abc import Sequence
from pathlib import Path

from sisams_tf.analysis.preparation import prepare
from sisams_tf.bayes_nash.game import BayesianGame
from sisams_tf.commands.common import CommandParser, cli_command
from sisams_tf.core.errors import InputError, logger
from sisams_tf.core.game import Game
from sisams_tf.core.staged_game import StagedGame, agent_game_of
from sisams_tf.outputs.deviation_plots import deviations_figure
from sisams_tf.outputs.files import require_writable, write_atomically
from sisams_tf.outputs.plots import NotebookFigure, strategies_figure
from sisams_tf.outputs.solution import require_readable_strategies
from sisams_tf.payoffs.oracle import PayoffOracle
from sisams_tf.runs.bayesian_figures import bayesian_figures
from sisams_tf.runs.bayesian_workdir import describe_bayesian_mismatch
from sisams_tf.runs.checkpoints import load_checkpoint
from sisams_tf.runs.config import ConfigSource, find_config_source
from sisams_tf.runs.resume_checks import describe_game_mismatch
from sisams_tf.runs.simultaneous import evaluate_strategies
from sisams_tf.runs.staged_figures import staged_figures
from sisams_tf.runs.workdir import CHECKPOINT_FOLDER_NAME
from sisams_tf.solver.settings import Settings

# Where expected payoffs are estimated by sampling, each refinement level above 0 uses four times as many samples, and
# so halves the noise in the plot of deviations.
_REFINEMENT_LEVEL = 1


@cli_command
def main(argv: Sequence[str] | None) -> int:
    """Runs the command with the arguments `argv`, and returns its exit code."""
    parser = CommandParser("plot", __doc__)
    parser.add_run_argument()
    parser.add_config_flag(required=False)
    parser.add_argument("--output_dir", type=Path, help="where the plots go (default: beside the solution)")
    args = parser.parse(argv)

    # The quick checks come before the config is loaded, because loading it may import TensorFlow.
    run_path = Path(args.run)
    require_readable_strategies(run_path)
    config_source = find_config_source(run_path, args.config, args.overrides)
    config_source.check()
    run_folder = run_path if run_path.is_dir() else run_path.parent
    output_folder = args.output_dir or run_folder
    require_writable(output_folder, "output_dir")

    game, _, _ = config_source.load()
    # A user who names a config, or overrides it, may mean to draw the strategies against another game.
    if not (args.config or args.overrides):
        _require_unchanged_game(game, run_folder, config_source)

    if game._information:
        figures = bayesian_figures(game, run_path)
    else:
        figures = staged_figures(game, run_path) if isinstance(game, StagedGame) else _figures(game, run_path)
    for file_name, figure in zip(("strategies.png", "deviations.png"), figures, strict=True):
        path = output_folder / file_name
        write_atomically(path, figure.to_png())
        print(path)
    return 0


def _figures(game: Game, run_path: Path) -> tuple[NotebookFigure, NotebookFigure]:
    """Returns the figures of the strategies and of the deviations, for a game in which all players move at once."""
    evaluated, prepared_game = evaluate_strategies(game, run_path, Settings(prove=False))
    oracle = PayoffOracle.at_refinement_level(prepared_game, _REFINEMENT_LEVEL)
    return (
        strategies_figure(prepared_game.game.spaces, evaluated.profile, game.exact_cdf),
        deviations_figure(oracle, evaluated.profile, evaluated.evaluation),
    )


def _require_unchanged_game(game: Game, run_folder: Path, config_source: ConfigSource) -> None:
    """Raises InputError if the config's game differs from the one whose fingerprint is in the run's checkpoint.

    The plots need only the solution, so a missing or unreadable checkpoint is not an error.
    """
    try:
        checkpoint = load_checkpoint(run_folder / CHECKPOINT_FOLDER_NAME)
    except InputError:
        logger.warning(
            f"The checkpoints cannot be read, so {config_source.path} is assumed not to have changed since the run."
        )
        return
    if checkpoint is None:
        return
    if game._information:
        mismatch = describe_bayesian_mismatch(BayesianGame(game, Settings.time_limit), checkpoint.game)
    else:
        timing = game.timing if isinstance(game, StagedGame) else None
        mismatch = describe_game_mismatch(prepare(agent_game_of(game)), checkpoint.game, timing)
    if mismatch:
        raise InputError(
            f"{config_source.path} has changed since this run; name the game to draw it against with --config."
        )
