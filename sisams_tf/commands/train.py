"""Solves a game, and leaves its solution, TensorBoard logs and samplers for TensorFlow Serving."""

import argparse
import dataclasses
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from sisams_tf.commands.export import serving_lines
from sisams_tf.commands.shell import NOT_CONVERGED, Parser, command, tensorboard_command
from sisams_tf.outputs.files import require_writable, write_json
from sisams_tf.runs.config import SOURCE_FILE, ConfigSource, built_in_configs
from sisams_tf.solver.settings import Settings

if TYPE_CHECKING:
    from sisams_tf.outputs.solution import Solution
    from sisams_tf.runs.replicas import Replicas


def _parser() -> Parser:
    keys = ", ".join(field.name for field in dataclasses.fields(Settings))
    parser = Parser(
        "train",
        __doc__,
        f"config keys:\n  {keys}, parameters.NAME\n\nbuilt-in configs:\n  {', '.join(built_in_configs())}\n\n"
        "exit codes:\n  0 done, 1 a write or a worker failed, 2 bad input, 3 not converged with --require_convergence",
    )
    parser.add_config()
    parser.add_argument(
        "--workdir", type=Path, help="the run's folder; use it again to resume (default: runs/NAME/TIME)"
    )
    parser.add_argument("--export_dir", type=Path, help="where the samplers go (default: exports/NAME)")
    parser.add_serving_path()
    parser.add_argument("--start", help="a solution or strategy file to start from")
    parser.add_argument(
        "--require_convergence", action="store_true", help="if not converged, export nothing and exit 3"
    )
    parser.add_argument("--devices", type=int, default=1, help="how many local devices to split the metagame over")
    return parser


@command
def main(argv: Sequence[str] | None) -> int:
    args = _parser().parse(argv)
    source = ConfigSource(args.config, args.overrides)
    source.check()

    import tensorflow as tf

    from sisams_tf.runs.replicas import replicas_from_environment

    replicas = replicas_from_environment(args.devices)
    try:
        return _train(args, source, replicas)
    except tf.errors.OpError:
        if not (replicas and replicas.has_workers):
            raise
        print("Error: contact with another worker was lost; restart the job with the same --workdir.", file=sys.stderr)
        replicas = None
        return 1
    finally:
        if replicas:
            replicas.dismiss()


def _train(args: argparse.Namespace, source: ConfigSource, replicas: "Replicas | None") -> int:
    import tensorflow as tf

    from sisams_tf.outputs.samplers import require_serving_path
    from sisams_tf.probing.survey import survey_of
    from sisams_tf.runs.api import read_profile
    from sisams_tf.runs.progress import Progress
    from sisams_tf.runs.run import Interrupted, run
    from sisams_tf.runs.workdir import Workdir, held, new_folder
    from sisams_tf.solver.loop import Solver
    from sisams_tf.solver.plan import plan_for

    game, settings, parameters = source.load()
    start = None if args.start is None else read_profile(game, args.start)
    solver = Solver(plan_for(survey_of(game), settings, start, replicas))
    if replicas and not replicas.is_chief:
        replicas.serve(solver.plan.stepping.model, game.players)
        return 0

    name = source.path.stem
    export_dir = args.export_dir or Path("exports", name)
    require_serving_path(args.serving_path)
    require_writable(export_dir, "export_dir")
    require_writable(args.workdir or Path("runs", name), "workdir")
    folder = args.workdir or new_folder(Path("runs", name))
    with held(folder):
        workdir = Workdir(folder, solver, parameters)
        write_json(folder / SOURCE_FILE, dataclasses.asdict(source.portable()))
        device = "GPU" if tf.config.list_logical_devices("GPU") else "CPU"
        device = f"{replicas.count} {device} replicas" if replicas else f"the {device}"
        print(f"Solving {name} by method {settings.method} on {device}, in {folder}", flush=True)
        try:
            with Progress(solver) as show:
                solution = run(solver, workdir, show)
        except Interrupted as stop:
            print(f"\n{stop.solution or 'Interrupted before the first result.'}")
            print(f"\nSaved. To go on, run the same command with --workdir {shlex.quote(str(folder))}")
            return 128 + stop.signal_number
    return _report(args, solution, folder, export_dir)


def _report(args: argparse.Namespace, solution: "Solution", folder: Path, export_dir: Path) -> int:
    # Exported first, so that a reader who closes the pipe early cannot prevent it.
    withheld = args.require_convergence and not solution.converged
    version = None if withheld else solution.export(export_dir, args.serving_path)
    print(f"\n{solution}\n")
    print(f"Solution  {folder / 'solution.json'}\nPicture   {folder / 'strategies.png'}")
    print(f"Watch     {tensorboard_command(folder if args.workdir else folder.parent)}")
    if version is None:
        print("Nothing was exported, because of --require_convergence.")
        return NOT_CONVERGED
    print(serving_lines(export_dir, version, args.serving_path))
    return 0
