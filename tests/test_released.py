"""Tests that the programs and files of earlier releases still work.

The fixtures were written by those releases, and must never change.
"""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import sisams_tf as st
from sisams_tf.runs.checkpoints import load_checkpoint
from tests.outputs.test_samplers import linux_only, serve

FIXTURES = Path(__file__).with_name("fixtures")


@pytest.mark.parametrize("release", ["b0ec72c", "f6a176e", "24cfc02"])
def test_a_program_written_against_a_release_runs_and_opens_its_files(cli, release):
    shutil.copytree(FIXTURES / release, ".", dirs_exist_ok=True)
    runpy.run_path("program.py")["main"](lambda *words: cli(*words).code)


@pytest.mark.parametrize("run", ["format_1/auto", "b0ec72c/two_trials", "b0ec72c/unfinished", "format_2/two_trials"])
def test_a_checkpoint_holds_the_profile_of_the_solution_beside_it(run):
    results, solution = load_checkpoint(FIXTURES / run / "checkpoints").results, st.Solution.load(FIXTURES / run)
    assert results.spent.iterations == solution.iterations and len(results.equilibria) == len(solution.equilibria)
    for stored, written in zip(results.best, solution.strategies, strict=True):
        assert stored.probabilities @ stored.points[:, 0] ** 2 == pytest.approx(
            written.probabilities @ written.actions**2
        )


def test_a_solution_file_of_format_1_loads_without_loss(tmp_path):
    solution = st.Solution.load(FIXTURES / "format_1/auto")
    assert solution.converged and solution.strategies[0].actions.tolist() == [-1, 1]
    solution.save(tmp_path / "again.json")
    old, new = (
        json.loads(path.read_text()) for path in (FIXTURES / "format_1/auto/solution.json", tmp_path / "again.json")
    )
    assert new == old | {"proved": False, "players": [player | {"regret_bound": None} for player in old["players"]]}


@pytest.mark.parametrize(
    ("run", "flags"),
    [
        ("format_1/auto", ["--config.trials=2"]),
        ("format_1/paper", ["--config.method=paper", "--config.steps=20000"]),
        ("format_2/two_trials", ["--config.trials=3"]),
    ],
)
def test_a_stored_checkpoint_resumes(cli, run, flags):
    shutil.copytree(FIXTURES / run, "run")
    result = cli("train", "--config=interval", "--config.support_size=4", *flags, "--workdir=run")
    assert result.code == 0 and "Resuming" in result.err
    assert st.Solution.load("run").values[0] == pytest.approx(1, abs=1e-2)


def test_stored_uniform_segments_open_and_resume(cli):
    shutil.copytree(FIXTURES / "format_2/stretches", "run")
    for profile in st.Solution.load("run").strategies, load_checkpoint(Path("run/checkpoints")).results.best:
        np.testing.assert_allclose(profile[0].ends, [[0], [1]], atol=1e-6)
    result = cli("train", "--config=hard_all_pay", "--config.tolerance=1e-5", "--workdir=run")
    assert result.code == 0 and "Resuming" in result.err and "evenly on [0, 1]" in result.out


@linux_only
def test_an_export_of_format_1_serves_the_same_samples_as_a_new_one(tmp_path):
    st.Solution.load(FIXTURES / "format_1/auto").export(tmp_path)
    (old,), (new,) = (
        serve(folder / "player_0/1", list(range(200))) for folder in (FIXTURES / "format_1/export", tmp_path)
    )
    assert set(old) == {-1, 1} and np.array_equal(old, new)


def test_stored_multipliers_open_and_resume(cli):
    shutil.copytree(FIXTURES / "format_3/river_basin", "run")
    stored = st.Solution.load("run")
    assert stored.multipliers[0] == pytest.approx([0.57436, 0], abs=1e-5) and stored.binding[0]["at_most"] == 100
    result = cli("train", "--config=river_basin", "--workdir=run")
    assert result.code == 0 and "Resuming" in result.err and "0.57436" in result.out


def test_stored_labels_open_and_resume(cli):
    shutil.copytree(FIXTURES / "format_4/market_entry", "run")
    assert st.Solution.load("run").strategies[0].labels == [("out", 0), ("in", pytest.approx(1000**0.5))]
    result = cli("train", "--config=market_entry", "--workdir=run")
    assert result.code == 0 and "Resuming" in result.err and "(in, 31.623) at 0.846" in result.out


def test_stored_parameters_open():
    stored = st.Solution.load(FIXTURES / "format_5/solution.json")
    assert stored.proved and stored.parameters == {"cost": [10, 40], "tax": 6}
    assert stored.expect(lambda x, y, tax: tax * (x + y)) == pytest.approx(396)


def test_stored_policies_open_and_resume(cli):
    shutil.copytree(FIXTURES / "format_7/first_price", "run")
    stored = st.Solution.load("run")
    assert [stored.strategies[0](1), stored.strategies[1](2)] == pytest.approx([2 / 3, 2 / 3], abs=1e-6)
    assert stored.expect(lambda weak, strong, types: types[1]) == pytest.approx(1)
    result = cli("train", "--config=first_price", "--workdir=run")
    assert result.code == 0 and "Resuming" in result.err


def test_stored_stages_open_and_resume(cli):
    shutil.copytree(FIXTURES / "format_6/hotelling", "run")
    stored = st.Solution.load("run")
    places = [strategy.actions[0, 0] for strategy in stored.strategies]
    assert sorted(places) == [0, 1] and stored.after(*places).strategies[0].actions == pytest.approx([2])
    result = cli("train", "--config=hotelling", "--config.parameters.travel_cost=2", "--workdir=run")
    assert result.code == 0 and "Resuming" in result.err
