"""Tests resuming from checkpoints, including damaged ones and those of other runs or other versions."""

import errno
import itertools
import os
from pathlib import Path

import numpy as np
import pytest

import sisams_tf as st
from sisams_tf.analysis.preparation import prepare
from sisams_tf.runs import checkpoints, working_state
from sisams_tf.runs.workdir import lock_workdir
from sisams_tf.solver.loop import Solver
from sisams_tf.solver.plans import choose_plan
from sisams_tf.solver.settings import Settings
from sisams_tf.solver.state import StoredResults, WorkSpent
from tools import known_games

PAPER_FLAGS = ["--config=interval", "--config.method=paper", "--config.support_size=4", "--workdir=run"]


def file_contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_resuming_after_every_round_changes_nothing(tmp_path):
    game = known_games.random_game("fourier", 2, 2)[0]
    plan = choose_plan(prepare(game), Settings(support_size=16, trials=3, time_limit=None))
    uninterrupted, resumed = Solver(plan), Solver(plan)
    methods = list(uninterrupted.run_rounds())
    for method in methods:
        assert list(itertools.islice(resumed.run_rounds(), 1)) == [method]
        checkpoints.save_checkpoint(tmp_path, checkpoints.Checkpoint({}, {}, resumed.results(), resumed.state))
        resumed = Solver(plan)
        resumed.state = checkpoints.load_checkpoint(tmp_path).state
    assert {"pure", "sisams", "exchange", "newton", "tidy", "verify"} <= set(methods)
    assert len(os.listdir(tmp_path)) == 3
    for strategy, other in zip(
        *(solver.conclude().best.candidate.profile for solver in (uninterrupted, resumed)), strict=True
    ):
        assert strategy.actions.tobytes() == other.actions.tobytes()


def test_a_checkpoint_of_another_version_resumes_from_its_results(tmp_path, monkeypatch, caplog):
    game = known_games.cached_game("torus")
    first = st.solve(game, trials=6, workdir=tmp_path)
    monkeypatch.setattr(working_state, "code_signature", lambda: "a later release")
    monkeypatch.setattr(working_state, "_CLASSES", {**working_state._CLASSES, "Attempt": type("Attempt", (), {})})
    again = st.solve(game, trials=6, workdir=tmp_path)
    assert "Another version wrote it" in caplog.text and again.iterations == first.iterations
    assert len(again.equilibria) == len(first.equilibria) > 1
    for old, new in zip(first.equilibria, again.equilibria, strict=True):
        assert new.converged and np.array_equal(old.strategies[0].actions, new.strategies[0].actions)


def test_a_stored_equilibrium_is_not_trusted_without_a_fresh_verification():
    solver = Solver(choose_plan(prepare(st.games.interval()), Settings()))
    non_equilibrium = [st.Strategy([[0.0]], [1])] * 2
    solver.resume_from_results(
        StoredResults(non_equilibrium, [non_equilibrium], attempt_count=1, success_count=1, spent=WorkSpent(rounds=5))
    )
    assert solver.best_so_far.success_count == 0 and solver.incumbent.evaluation.exploitability == 1
    assert list(solver.run_rounds()) and solver.conclude().best.candidate.evaluation.values[0] == pytest.approx(1)


def test_a_larger_budget_or_tighter_tolerance_continues_the_run(cli):
    cli("train", *PAPER_FLAGS, "--config.steps=400")
    assert "Resuming run from iteration 400" in cli("train", *PAPER_FLAGS, "--config.steps=1000").err
    assert st.Solution.load("run").iterations == 1000
    # This game's equilibrium has a density, so the loose answer cannot be exact by luck.
    game = st.games.glicksberg_gross()
    loose = st.solve(game, 32, tolerance=1e-2, workdir="auto")
    tight = st.solve(game, 32, tolerance=loose.exploitability / 100, workdir="auto")
    assert loose.converged and tight.converged and tight.exploitability < loose.exploitability / 10
    assert loose.iterations < tight.iterations < loose.iterations + 50


def test_other_runs_and_second_processes_are_refused_and_change_nothing(cli):
    flags = ["--config=security", "--config.steps=10", "--config.method=paper", "--workdir=run"]
    cli("train", *flags)
    before = file_contents("run")
    cli("train", *flags, "--config=interval").refused("a different game", "Nothing was changed")
    cli("train", *flags, "--config.parameters.reach=0.1001").refused("the payoffs are not")
    cli("train", *flags, "--config.seed=1").refused("seed=0, not 1")
    with lock_workdir(Path("run")):
        cli("train", *flags).refused("in use by another process")
    assert file_contents("run") == before


def test_damaged_checkpoints_are_skipped_and_newer_formats_are_refused(cli, monkeypatch):
    cli("train", *PAPER_FLAGS, "--config.steps=400")
    expected = Path("run/solution.json").read_bytes()
    newest = max(Path("run/checkpoints").iterdir())
    data = newest.read_bytes()
    newest.write_bytes(data[:500] + bytes(8) + data[508:])
    assert "is damaged, so the one before it is used" in cli("train", *PAPER_FLAGS, "--config.steps=400").err
    assert Path("run/solution.json").read_bytes() == expected
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "FORMAT_VERSION_WITHOUT_POLICIES", 4)
        cli("train", *PAPER_FLAGS, "--config.steps=400")
    cli("train", *PAPER_FLAGS).refused("format_version 4", "upgrade")
    for path in Path("run/checkpoints").iterdir():
        path.write_bytes(b"")
    assert "Every checkpoint" in cli("train", *PAPER_FLAGS).err


def test_a_full_disk_leaves_earlier_results_intact(cli, monkeypatch):
    cli("train", *PAPER_FLAGS, "--config.steps=400")
    before = file_contents(".")

    def raise_disk_full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", raise_disk_full)
    for result in cli("train", *PAPER_FLAGS), cli("export", "run", "--export_dir", "exports/interval"):
        assert result.code == 1 and "No space left on device" in result.err and "free some space" in result.err
    assert file_contents(".") == before
