"""Measures how far a strategy profile is from an equilibrium.

It prints each player's expected payoff, its regret (the most that it was found to gain by
deviating, anywhere in its action space) and the action that gains it. The profile may come
from this solver or from anywhere else. The game is the one that --config names, or else the
one that the train command recorded in the run's folder.
"""

from collections.abc import Sequence
from pathlib import Path

from sisams_tf.commands.common import EXIT_NOT_CONVERGED, CommandParser, cli_command, unmet_requirement_flag
from sisams_tf.outputs.files import require_writable
from sisams_tf.outputs.solution import require_readable_strategies
from sisams_tf.runs.api import check_strategies
from sisams_tf.runs.config import find_config_source
from sisams_tf.utilities.diagnostics import format_profile

# `--help` ends with this example of the input.
_HELP_EPILOG = """a strategy file:
  {"players": [{"actions": [-1, 1], "probabilities": [0.5, 0.5]},
               {"actions": [0], "probabilities": [1]}]}"""


@cli_command
def main(argv: Sequence[str] | None) -> int:
    """Runs the command with the arguments `argv`, and returns its exit code.

    A profile that is not an equilibrium still gives the code 0, unless `--require_convergence` or `--require_proof`
    asks for more.
    """
    parser = CommandParser("evaluate", __doc__, epilog=_HELP_EPILOG)
    parser.add_argument("run", help="a strategy file (JSON or CSV), a solution file, or a run's folder")
    parser.add_config_flag(required=False)
    parser.add_argument("--output", type=Path, help="also write the profile and its regrets to this solution file")
    parser.add_requirement_flags()
    args = parser.parse(argv)

    # The quick checks come before the config is loaded, because loading it may import TensorFlow.
    run_path = Path(args.run)
    require_readable_strategies(run_path)
    config_source = find_config_source(run_path, args.config, args.overrides)
    config_source.check()
    if args.output:
        require_writable(args.output.parent, "folder")

    game, settings, _ = config_source.load()
    solution = check_strategies(game, run_path, settings)  # It is converged if it meets the config's tolerance.
    print(solution)
    for player, (space, deviation) in enumerate(zip(game.spaces, solution.deviations, strict=True)):
        worst_type = solution.worst_types[player] if solution.worst_types else None
        at_type = "" if worst_type is None else f" at type {worst_type}"
        print(f"Best deviation of player {player}{at_type}: {format_profile([space], [deviation])}")
    if args.output:
        solution.save(args.output)
    return EXIT_NOT_CONVERGED if unmet_requirement_flag(args, solution) else 0
