import errno
import itertools
import os
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest

import sisams_tf as st
from sisams_tf.probing.survey import survey_of
from sisams_tf.runs import checkpoints
from sisams_tf.runs.workdir import held
from sisams_tf.solver.loop import Solver
from sisams_tf.solver.settings import Settings
from tests.test_samplers import linux_only, serve
from tools import kill_test, known_games

FIXTURES = Path(__file__).with_name("fixtures") / "format_1"
PAPER = ["--config=interval", "--config.method=paper", "--config.support_size=4", "--workdir=run"]


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_resuming_after_every_round_changes_nothing(tmp_path):
    game, settings = known_games.random_game("fourier", 2, 2)[0], Settings(support_size=16, trials=3, time_limit=None)
    unbroken = Solver(survey_of(game), settings)
    stages, resumed = list(unbroken.rounds()), Solver(survey_of(game), settings)
    for stage in stages:
        assert list(itertools.islice(resumed.rounds(), 1)) == [stage]
        checkpoints.save_checkpoint(tmp_path, checkpoints.Checkpoint({}, {}, resumed.state))
        resumed = Solver(survey_of(game), settings)
        resumed.state = checkpoints.load_checkpoint(tmp_path).state
    assert {"sisams", "exchange", "newton", "tidy", "verify"} <= set(stages) and len(os.listdir(tmp_path)) == 3
    for own, other in zip(unbroken.conclude().best.profile, resumed.conclude().best.profile, strict=True):
        assert own.actions.tobytes() == other.actions.tobytes()


def test_a_larger_budget_or_tighter_tolerance_continues(cli):
    cli("train", *PAPER, "--config.steps=400")
    assert "Resuming run from iteration 400" in cli("train", *PAPER, "--config.steps=1000").err
    assert st.Solution.load("run").iterations == 1000
    game = st.games.blotto(fields=4)
    loose, tight = (st.solve(game, 128, tolerance=tolerance, workdir="auto") for tolerance in (1e-2, 1e-4))
    assert (
        loose.exploitability > 1e-3 and tight.converged and loose.iterations < tight.iterations < loose.iterations + 50
    )


def test_other_runs_and_second_processes_are_refused_and_change_nothing(cli):
    flags = ["--config=security", "--config.steps=10", "--config.method=paper", "--workdir=run"]
    cli("train", *flags)
    before = contents("run")
    cli("train", *flags, "--config=interval").refused("a different game", "Nothing was changed")
    cli("train", *flags, "--config.parameters.reach=0.1001").refused("the payoffs are not")
    cli("train", *flags, "--config.seed=1").refused("seed=0, not 1")
    with held(Path("run")):
        cli("train", *flags).refused("in use by another process")
    assert contents("run") == before


def test_damaged_and_newer_checkpoints(cli, monkeypatch):
    cli("train", *PAPER, "--config.steps=400")
    expected = Path("run/solution.json").read_bytes()
    newest = max(Path("run/checkpoints").iterdir())
    data = newest.read_bytes()
    newest.write_bytes(data[:500] + bytes(8) + data[508:])
    assert "is damaged, so the one before it is used" in cli("train", *PAPER, "--config.steps=400").err
    assert Path("run/solution.json").read_bytes() == expected
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "FORMAT_VERSION", 2)
        cli("train", *PAPER, "--config.steps=400")
    cli("train", *PAPER).refused("format_version 2", "upgrade")
    for path in Path("run/checkpoints").iterdir():
        path.write_bytes(b"")
    assert "Every checkpoint" in cli("train", *PAPER).err


def test_a_full_disk_leaves_earlier_results_whole(cli, monkeypatch):
    cli("train", *PAPER, "--config.steps=400")
    before = contents(".")

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    for done in cli("train", *PAPER), cli("export", "run", "--export_dir", "exports/interval"):
        assert done.code == 1 and "No space left on device" in done.err and "free some space" in done.err
    assert contents(".") == before


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stop_signal_saves_the_best_so_far(tmp_path, number):
    with kill_test.start(
        ["--config=interval", "--config.method=paper", "--config.steps=1000000000"], tmp_path
    ) as process:
        while process.poll() is None and kill_test.newest_checkpoint(tmp_path) < 3:
            time.sleep(0.05)
        process.send_signal(number)
        output, _ = process.communicate(timeout=120)
    assert process.returncode == 128 + number and "Saved. To go on" in output and "Traceback" not in output
    solution = st.Solution.load(tmp_path)
    assert solution.stop_reason == "interrupted" and not (tmp_path / "exports").exists()
    assert checkpoints.load_checkpoint(tmp_path / "checkpoints").state.iterations == solution.iterations > 0


def test_a_solution_file_of_format_1_opens_whole(tmp_path):
    solution = st.Solution.load(FIXTURES / "auto")
    assert solution.converged and solution.strategies[0].actions.tolist() == [-1, 1]
    solution.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (FIXTURES / "auto/solution.json").read_text()


@pytest.mark.parametrize(
    ("method", "flags"), [("auto", ["--config.trials=2"]), ("paper", ["--config.method=paper", "--config.steps=20000"])]
)
def test_a_checkpoint_of_format_1_resumes(cli, method, flags):
    shutil.copytree(FIXTURES / method, "run")
    done = cli("train", "--config=interval", "--config.support_size=4", *flags, "--workdir=run")
    assert done.code == 0 and "Resuming" in done.err
    assert st.Solution.load("run").values[0] == pytest.approx(1, abs=1e-2)


@linux_only
def test_an_export_of_format_1_serves_the_draws_that_a_new_one_does(tmp_path):
    st.Solution.load(FIXTURES / "auto").export(tmp_path)
    (old,), (new,) = (serve(folder / "player_0/1", list(range(200))) for folder in (FIXTURES / "export", tmp_path))
    assert set(old) == {-1, 1} and np.array_equal(old, new)
