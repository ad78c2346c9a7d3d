"""Finds a Nash equilibrium of the game in a config, and stores and exports it.

A config is a Python file that names a game and the solver's settings. The run's folder gets
the solution, a plot, TensorBoard logs and checkpoints. A run that was interrupted resumes if
it is given the same --workdir. Each player's strategy is also exported as a sampler: a
SavedModel for TensorFlow Serving that draws random actions from it.

The work can be split over several local devices with --devices, or over the machines that
the environment variable TF_CONFIG lists. Every machine then runs this same command. One, the
chief, runs the solver and writes the files, and the others only help with its gradient steps.
"""

import argparse
import contextlib
import dataclasses
import functools
import math
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from tqdm import tqdm

from sisams_tf.analysis.preparation import prepare
from sisams_tf.commands.common import (
    EXIT_FAILURE,
    EXIT_NOT_CONVERGED,
    EXIT_SIGNAL_BASE,
    CommandParser,
    cli_command,
    tensorboard_command,
    unmet_requirement_flag,
)
from sisams_tf.commands.export import serving_instructions
from sisams_tf.core.devices import has_gpu
from sisams_tf.core.errors import InputError
from sisams_tf.core.game import Game
from sisams_tf.core.interrupts import OutOfTime
from sisams_tf.core.lazy import graphs, keras_model, tf
from sisams_tf.core.staged_game import StagedGame
from sisams_tf.metagame.strategy import Profile
from sisams_tf.outputs.files import require_writable, write_json
from sisams_tf.outputs.solution import SOLUTION_FILE_NAME, Solution
from sisams_tf.runs.bayesian_run import require_bayesian_settings, solve_bayesian
from sisams_tf.runs.config import CONFIG_SOURCE_FILE, ConfigSource, built_in_configs
from sisams_tf.runs.process_settings import temporary_process_settings
from sisams_tf.runs.progress import showing_progress
from sisams_tf.runs.run import RunInterrupted, run_solver, timed_out_solution
from sisams_tf.runs.simultaneous import read_profile
from sisams_tf.runs.staged_run import require_staged_settings, solve_staged
from sisams_tf.runs.workdir import Workdir, create_timestamped_folder, lock_workdir, prepare_with_stored_budget
from sisams_tf.solver.clock import Clock
from sisams_tf.solver.loop import Solver
from sisams_tf.solver.plans import choose_plan
from sisams_tf.solver.settings import Settings


def _build_parser() -> CommandParser:
    config_keys = ", ".join(field.name for field in dataclasses.fields(Settings))
    epilog = (
        f"config keys:\n  {config_keys}, parameters.NAME\n\n"
        f"built-in configs:\n  {', '.join(built_in_configs())}\n\n"
        "exit codes:\n  0 done, 1 a write or a worker failed, 2 bad input, 3 a --require flag was not met"
    )
    parser = CommandParser("train", __doc__, epilog)
    parser.add_config_flag()
    parser.add_argument(
        "--workdir", type=Path, help="the run's folder; use it again to resume (default: runs/NAME/TIME)"
    )
    parser.add_argument("--export_dir", help="the folder or URL for the samplers (default: exports/NAME)")
    parser.add_serving_path_flag()
    parser.add_argument("--start", help="a solution or strategy file to start from")
    parser.add_requirement_flags(extra_help="export nothing and ")
    parser.add_argument("--devices", type=int, default=1, help="how many local devices to split the metagame over")
    return parser


@cli_command
def main(argv: Sequence[str] | None) -> int:
    """Runs the command with the arguments `argv`, and returns its exit code."""
    args = _build_parser().parse(argv)
    config_source = ConfigSource(args.config, args.overrides)
    config_source.check()

    # The replicas are the devices or machines that share the work, or None for a single device. They must be set up
    # before any other use of TensorFlow, and so before the config is loaded.
    replicas = keras_model.replicas_from_environment(args.devices)
    try:
        with temporary_process_settings(replicas):
            return _train(args, config_source, replicas)
    except tf.errors.OpError as error:
        if not (replicas and replicas.is_network_error(error)):
            raise
        print("Error: contact with another worker was lost; restart the job with the same --workdir.", file=sys.stderr)
        replicas = None  # The workers cannot be reached, so the `finally` clause must not try to dismiss them.
        return EXIT_FAILURE
    finally:
        if replicas:
            replicas.dismiss_workers()


def _train(
    args: argparse.Namespace, config_source: ConfigSource, replicas: "keras_model.TensorFlowReplicas | None"
) -> int:
    """Solves the config's game, or helps the chief to if this process is a worker, and returns the exit code.

    Solving has three stages. The game is prepared, which finds a fast way to compute its payoffs, and measures such
    things as their range and smoothness. A plan is chosen, which lists the methods that suit such a game. The solver
    then runs those methods until it converges or reaches a limit.
    """
    game, settings, parameters = config_source.load()
    start_profile = None if args.start is None else read_profile(game, args.start)
    if isinstance(game, StagedGame) or game._information:
        if replicas:
            raise InputError(
                "A game with stages or private types is solved on one device; leave out --devices and TF_CONFIG."
            )
        return _train_on_one_device(args, config_source, game, settings, start_profile)
    if replicas and not replicas.is_chief:
        # A worker builds the same plan as the chief, only to get the Keras model whose gradient steps it shares.
        plan = choose_plan(prepare(game, settings.time_limit), settings, start_profile, replicas)
        replicas.run_as_worker(plan.sisams_method.get_model, game.players)
        return 0

    clock = Clock(settings.time_limit)
    config_name = config_source.path.stem
    export_dir = args.export_dir or str(Path("exports", config_name))
    try:
        with showing_progress(visible=True) as progress, contextlib.ExitStack() as held_lock:
            with clock.work_deadline():
                # A resumed run reuses its measured cost of a call of the utility, so that it makes the same choices.
                prepared_game = prepare_with_stored_budget(game, settings, args.workdir)
                solver = Solver(choose_plan(prepared_game, settings, start_profile, replicas), clock)
                folder = _choose_run_folder(args, config_name, export_dir)
                held_lock.enter_context(lock_workdir(folder))
                workdir = Workdir(folder, solver, parameters)  # This resumes the solver if the folder has a checkpoint.
            _announce_run(config_source, folder, f"by method {settings.method} on {_describe_devices(replicas)}")
            progress.watch(solver)
            solution = run_solver(solver, workdir, progress)
    except OutOfTime:
        # The time limit passed before the solver could start. Once it has started, it handles the limit itself.
        return _report_unsaved(args, timed_out_solution(game, settings, start_profile, clock))
    except RunInterrupted as interruption:  # A signal, such as that of Ctrl-C, stopped the solver.
        return _report_interruption(interruption, folder)
    return _export_and_report(args, solution, folder, export_dir)


def _train_on_one_device(
    args: argparse.Namespace, config_source: ConfigSource, game: Game, settings: Settings, start: Profile | None
) -> int:
    """Solves a game with two stages or with private types, and returns the exit code."""
    if isinstance(game, StagedGame):
        require_staged_settings(game, settings)
        manner, solve = "by backward induction", functools.partial(solve_staged, game)
    else:
        require_bayesian_settings(game, settings)
        manner, solve = "for a Bayes-Nash equilibrium", functools.partial(solve_bayesian, game)
    config_name = config_source.path.stem
    export_dir = args.export_dir or str(Path("exports", config_name))
    folder = _choose_run_folder(args, config_name, export_dir)
    announce = functools.partial(_announce_run, config_source, folder, manner)
    try:
        solution = solve(settings, start, folder, progress=True, on_start=announce)
    except RunInterrupted as interruption:
        return _report_interruption(interruption, folder)
    if not (folder / SOLUTION_FILE_NAME).exists():  # The time limit passed before the solver could start.
        return _report_unsaved(args, solution)
    return _export_and_report(args, solution, folder, export_dir)


def _announce_run(config_source: ConfigSource, folder: Path, manner: str) -> None:
    """Says that the solve begins, and records its config, so that other commands can find the game without --config."""
    write_json(folder / CONFIG_SOURCE_FILE, dataclasses.asdict(config_source.as_portable()))
    tqdm.write(f"Solving {config_source.path.stem} {manner}, in {folder}")
    sys.stdout.flush()


def _report_unsaved(args: argparse.Namespace, solution: Solution) -> int:
    print(f"\n{solution}\n\nNothing was saved or exported.")
    return EXIT_NOT_CONVERGED if unmet_requirement_flag(args, solution) else 0


def _report_interruption(interruption: RunInterrupted, folder: Path) -> int:
    print(f"\n{interruption.solution or 'Interrupted before the first result.'}")
    print(f"\nSaved. To go on, run the same command with --workdir {shlex.quote(str(folder))}")
    return EXIT_SIGNAL_BASE + interruption.signal_number


def _choose_run_folder(args: argparse.Namespace, config_name: str, export_dir: str) -> Path:
    """Returns the folder of --workdir, or else creates one under `runs/`.

    It first checks that all the results can be written, so that a bad destination is not found only after a long solve.
    """
    graphs.require_serving_path(args.serving_path)
    graphs.require_export_dir(export_dir)
    default_parent = Path("runs", config_name)
    require_writable(args.workdir or default_parent, "workdir")
    return args.workdir or create_timestamped_folder(default_parent)


def _describe_devices(replicas: "keras_model.TensorFlowReplicas | None") -> str:
    device = "GPU" if has_gpu() else "CPU"
    return f"{replicas.count} {device} replicas" if replicas else f"the {device}"


def _export_and_report(args: argparse.Namespace, solution: Solution, folder: Path, export_dir: str) -> int:
    """Exports the samplers, prints the solution and the paths of the run's files, and returns the exit code.

    Nothing is exported if the solution fails a `--require_` flag, or if its exploitability is infinite, which means
    that no profile was evaluated in time. Nor is it if a second stage depends on the first movers' random choices.
    """
    # The export comes before any printing, so that a reader who closes the pipe early cannot prevent it.
    unmet_flag = unmet_requirement_flag(args, solution)
    is_correlated = solution.equilibrium_path is not None and not solution.equilibrium_path.has_independent_strategies
    should_export = not (unmet_flag or is_correlated or math.isinf(solution.exploitability))
    version = solution.export(export_dir, args.serving_path) if should_export else None
    print(f"\n{solution}\n")
    print(f"Solution  {folder / 'solution.json'}\nPicture   {folder / 'strategies.png'}")
    # Without --workdir, TensorBoard is pointed at the parent folder, where it shows all runs of this config together.
    print(f"Watch     {tensorboard_command(folder if args.workdir else folder.parent)}")
    if version is not None:
        print(serving_instructions(export_dir, version, args.serving_path))
        return 0
    if unmet_flag:
        print(f"Nothing was exported, because of {unmet_flag}.")
        return EXIT_NOT_CONVERGED
    reason = "separate samplers cannot play this equilibrium" if is_correlated else "nothing was found in time"
    print(f"Nothing was exported, because {reason}.")
    return 0
