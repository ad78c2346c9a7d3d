"""Exports a finished run's strategies again: as samplers for TensorFlow Serving, as CSV, or both."""

import shlex
from collections.abc import Sequence
from pathlib import Path

from sisams_tf.commands.shell import Parser, command
from sisams_tf.outputs.files import require_writable


def serving_lines(export_dir: Path, version: int, serving_path: str | None) -> str:
    config = shlex.quote(f"{(serving_path or str(export_dir.absolute())).rstrip('/')}/models.config")
    return (
        f"Samplers  {export_dir / 'player_*' / str(version)}\n"
        f"Serve     tensorflow_model_server --rest_api_port=8501 --model_config_file={config}"
    )


@command
def main(argv: Sequence[str] | None) -> int:
    parser = Parser("export", __doc__)
    parser.add_run()
    parser.add_argument("--export_dir", type=Path, help="add a version of each player's sampler to this folder")
    parser.add_serving_path()
    parser.add_argument("--csv", type=Path, help="write the atoms and their probabilities to this file")
    args = parser.parse(argv)
    if not (args.export_dir or args.csv):
        parser.error("Nothing to write: give --export_dir, --csv or both")

    from sisams_tf.outputs.atoms_csv import write_atoms_csv
    from sisams_tf.outputs.solution import read_strategies

    strategies = read_strategies(args.run)
    for name, folder in (("export_dir", args.export_dir), ("folder", args.csv and args.csv.parent)):
        if folder:
            require_writable(folder, name)
    if args.export_dir:
        from sisams_tf.outputs.samplers import export_samplers

        version = export_samplers(strategies, args.export_dir, args.serving_path)
        print(serving_lines(args.export_dir, version, args.serving_path))
    if args.csv:
        write_atoms_csv(strategies, args.csv)
        print(f"Atoms     {args.csv}")
    return 0
