"""Exports a finished run's strategies as samplers for TensorFlow Serving, as CSV, or both.

A sampler is a SavedModel that draws random actions from one player's mixed strategy. Each
export adds a new numbered version of every player's sampler. The CSV file has a row for each
action in a player's support, with its probability. The game itself is not needed.
"""

import os
import shlex
from collections.abc import Sequence
from pathlib import Path

from sisams_tf.commands.common import CommandParser, cli_command
from sisams_tf.core.errors import InputError
from sisams_tf.core.lazy import graphs
from sisams_tf.outputs.atoms_csv import write_atoms_csv
from sisams_tf.outputs.files import is_url, require_writable
from sisams_tf.outputs.solution import read_strategies, require_independent_strategies
from sisams_tf.private_types.policy import Policy


def serving_instructions(export_dir: str, version: int, serving_path: str | None) -> str:
    """Returns two lines for the user: where the samplers are, and the command that serves them.

    Args:
        export_dir: The folder or URL to which the samplers were written.
        version: The version number that they were given.
        serving_path: The same folder as the server will see it, as inside a container, or None if it is the same.
    """
    if serving_path:
        path_on_server = serving_path
    elif is_url(export_dir):
        path_on_server = export_dir
    else:
        path_on_server = str(Path(export_dir).absolute())
    model_config_file = shlex.quote(f"{path_on_server.rstrip('/')}/models.config")
    return (
        f"Samplers  {os.path.join(export_dir, 'player_*', str(version))}\n"
        f"Serve     tensorflow_model_server --rest_api_port=8501 --model_config_file={model_config_file}"
    )


@cli_command
def main(argv: Sequence[str] | None) -> int:
    """Runs the command with the arguments `argv`, and returns its exit code."""
    parser = CommandParser("export", __doc__)
    parser.add_run_argument()
    parser.add_argument("--export_dir", help="add a version of each player's sampler to this folder or URL")
    parser.add_serving_path_flag()
    parser.add_argument("--csv", type=Path, help="write the atoms and their probabilities to this file")
    args = parser.parse(argv)
    if not (args.export_dir or args.csv):
        parser.error("Nothing to write: give --export_dir, --csv or both")

    strategies = read_strategies(args.run)
    # Both destinations are checked before either is written.
    if args.csv:
        if any(isinstance(strategy, Policy) for strategy in strategies):
            raise InputError(
                "--csv lists atoms, and these strategies depend on private types; "
                "use python -m sisams_tf.sample for a table of types and actions."
            )
        require_writable(args.csv.parent, "folder")
    if args.export_dir:
        require_independent_strategies(args.run)
        graphs.require_export_dir(args.export_dir)
        version = graphs.export_samplers(strategies, args.export_dir, args.serving_path)
        print(serving_instructions(args.export_dir, version, args.serving_path))
    if args.csv:
        write_atoms_csv(strategies, args.csv)
        print(f"Atoms     {args.csv}")
    return 0
