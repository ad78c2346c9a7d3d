"""Tests the uses of a Bayes-Nash equilibrium: files, runs, samplers and parameters. It also tests bad input."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorflow_serving.apis import prediction_log_pb2

import sisams_tf as st
from sisams_tf.bayes_nash.game import BayesianGame
from sisams_tf.runs.bayesian_workdir import BayesianWorkdir
from sisams_tf.utilities.diagnostics import BackendMismatch
from tests.bayes_nash.games import inspection, known_solution
from tests.outputs.test_samplers import linux_only, serve
from tools.bayesian_games import UNIFORM, auction, cournot, cournot_profits, entry, mineral_rights, second_price

VALUES = np.linspace(0, 1, 21)


def revenue(a, b, reserve):
    return max(a, b) * (max(a, b) >= reserve)


def test_a_policy_prints_as_a_table_and_plots_as_a_bid_function():
    solution = known_solution("reserve price")
    rows = [line.split() for line in repr(solution.strategies[0]).splitlines()]
    assert [row[0] for row in rows] == ["type", "type", "from", "type", "type"]
    assert [float(row[1]) for row in rows] == pytest.approx([0, 0.25, 0.5, 0.75, 1], abs=1e-6)
    assert [float(row[3]) for row in rows] == pytest.approx([0, 0, 0.5, 13 / 24, 0.625], abs=1e-6)
    _, (values, bids) = (segment.T for segment in solution.plot().axes[0].collections[0].get_segments())
    np.testing.assert_allclose(bids, values / 2 + 0.125 / values, atol=1e-6)


@pytest.mark.parametrize("name", ["reserve price", "Cournot, two costs", "mineral rights, 3 bidders"])
def test_a_solution_file_opens_whole(name, tmp_path):
    solution = known_solution(name)
    solution.save(tmp_path / "first.json")
    loaded = st.Solution.load(tmp_path / "first.json")
    loaded.save(tmp_path / "second.json")
    first, second = (json.loads((tmp_path / name).read_text()) for name in ("first.json", "second.json"))
    assert first == second and first["format_version"] == 7 and repr(loaded) == repr(solution)


def test_a_loaded_solution_gives_means_over_its_types(tmp_path):
    known_solution("reserve price").save(tmp_path / "solution.json")
    assert st.Solution.load(tmp_path).expect(revenue) == pytest.approx(5 / 12, abs=1e-6)
    assert st.evaluate(auction(reserve=0.5), tmp_path).exploitability < 1e-8
    document = json.loads((tmp_path / "solution.json").read_text())
    del document["players"][0]["branches"][-1]
    (tmp_path / "solution.json").write_text(json.dumps(document))
    with pytest.raises(st.InputError, match="not a complete policy"):
        st.Solution.load(tmp_path)


def test_a_resumed_run_repeats_an_unbroken_one(monkeypatch, tmp_path):
    def crash_after_recording(workdir, phase):
        record_round(workdir, phase)
        raise RuntimeError("power cut")

    record_round = BayesianWorkdir.record_round
    monkeypatch.setattr(BayesianWorkdir, "record_round", crash_after_recording)
    unbroken = known_solution("all-pay")
    for _ in range(unbroken.iterations):
        with pytest.raises(RuntimeError, match="power cut"):
            st.solve(auction(all_pay=True), workdir=tmp_path)
    resumed = st.solve(auction(all_pay=True), workdir=tmp_path)
    assert resumed.strategies[0](VALUES).tolist() == unbroken.strategies[0](VALUES).tolist()
    assert resumed.regrets.tolist() == unbroken.regrets.tolist()


def test_a_folder_refuses_another_game(tmp_path):
    st.solve(auction(), workdir=tmp_path)
    others = {
        "other distributions": auction(values=[stats.beta(2, 2)] * 2),
        "payoffs are not": auction(all_pay=True),
        "reserve=0.0": auction(reserve=0.1),
        "with private types": st.Game([(0, 2)] * 2, lambda x, y: (x, y)),
        "a different game": inspection(),
    }
    for message, game in others.items():
        with pytest.raises(st.InputError, match=message):
            st.solve(game, workdir=tmp_path)


def test_the_commands_work_on_the_shipped_config(cli):
    assert (
        cli(
            "train", "--config=first_price", "--config.parameters.top_value=1", "--workdir=run", "--require_convergence"
        ).code
        == 0
    )
    assert {"strategies", "exploitability/full_game", "stage/spline", "result"} <= set(
        EventAccumulator("run").Reload().Tags()["tensors"]
    )
    assert cli("evaluate", "run", "--require_convergence").code == 0
    assert cli("plot", "run").code == 0 and Path("run/deviations.png").exists()
    rows = list(csv.DictReader(io.StringIO(cli("sample", "run", "--count=50", "--seed=1").out)))
    assert [float(row["player_1"]) for row in rows] == pytest.approx([float(row["type_1"]) / 2 for row in rows])
    assert cli("export", "run", "--export_dir=again").code == 0
    cli("export", "run", "--csv=atoms.csv").refused("private types")


@linux_only
def test_samplers_take_a_batch_of_types_through_the_cpp_loader(tmp_path):
    solution = known_solution("reserve price")
    solution.export(tmp_path)
    types = [0.9, 0.2, 1.0, 0.51, 7.0]
    (bids,) = serve(tmp_path / "player_1/1", {"seed": [-1, 3, 3, 8, 0], "type": types})
    np.testing.assert_allclose(bids, [*solution.strategies[1](types[:-1]), np.nan], atol=1e-14)


def test_samplers_take_labels_and_mix(tmp_path):
    st.solve(inspection()).export(tmp_path)
    sampler = tf.saved_model.load(str(tmp_path / "player_0/1")).signatures["serving_default"]
    types = ["sloppy"] * 20_000 + ["honest", "unheard of"]
    *labels, honest, unknown = sampler(seed=tf.range(len(types), dtype=tf.int64), type=tf.constant(types))[
        "label"
    ].numpy()
    assert stats.binomtest(labels.count(b"cheat"), len(labels), 0.625).pvalue > 1e-6 and (honest, unknown) == (
        b"comply",
        b"",
    )
    for record in tf.data.TFRecordDataset(str(tmp_path / "player_0/1/assets.extra/tf_serving_warmup_requests")):
        inputs = prediction_log_pb2.PredictionLog.FromString(record.numpy()).predict_log.request.inputs
        assert np.isfinite(
            sampler(**{name: tf.constant(tf.make_ndarray(inputs[name])) for name in inputs})["action"]
        ).all()


def test_a_sampler_draws_from_a_types_density(tmp_path):
    st.solve(auction(values=[{1: 0.5, 2: 0.5}] * 2)).export(tmp_path)
    sampler = tf.saved_model.load(str(tmp_path / "player_0/1")).signatures["serving_default"]
    bids = sampler(seed=tf.range(20_000, dtype=tf.int64), type=tf.fill([20_000], np.float64(2)))["action"].numpy()
    assert stats.kstest(bids, lambda bid: (bid - 1) / (2 - bid)).pvalue > 1e-6


def test_design_finds_the_optimal_reserve_price():
    best = st.design(auction(), revenue, over={"reserve": (0, 0.8)})
    assert best.converged and best.parameters["reserve"] == pytest.approx(0.5, abs=1e-3)


def test_a_parameter_may_move_the_distribution_of_the_types(caplog):
    game = st.Game(
        [(0, 100)] * 2, cournot_profits, types=lambda mean: [stats.uniform(mean - 5, 10)] * 2, parameters={"mean": 10}
    )
    path = st.follow(game, "mean", [10, 25, 40])
    assert (
        path.to_frame()["mean_action_0"].tolist() == pytest.approx([30, 25, 20]) and not path.jumps and not caplog.text
    )
    assert st.sensitivity(game, path[1])["mean"] == pytest.approx([-1 / 3] * 2, rel=1e-4)


@pytest.mark.parametrize(
    ("information", "message"),
    [
        ({"types": [stats.uniform] * 2}, "not frozen"),
        ({"types": [{1: 0.5, 2: 0.4}] * 2}, "sum to 0.9"),
        ({"types": [{1: 1.5, 2: -0.5}] * 2}, "from 0 to 1"),
        ({"types": [stats.multivariate_normal([0, 0])] * 2}, "several dimensions"),
        ({"types": [stats.uniform([0, 0], 1)] * 2}, "several dimensions"),
        ({"types": [{(1, 2): 1}] * 2}, "several dimensions"),
        ({"types": [stats.uniform(0, 0)] * 2}, "invalid parameters"),
        ({"types": [UNIFORM, stats.uniform(0, 2)], "symmetric": True}, "player 1 differs"),
        ({"types": [UNIFORM]}, "1 entries for 2 players"),
        ({"types": UNIFORM}, "give a list"),
        ({"types": [0.5, 0.5]}, "give a distribution"),
        ({"types": [UNIFORM] * 2, "parameters": {"types": 1}}, "choose another name"),
        ({"types": lambda: [UNIFORM] * 2, "state": UNIFORM}, "wrong arguments"),
        ({"types": lambda state: [{state: 1}, None], "state": UNIFORM}, "other possible values in every state"),
        ({"types": [UNIFORM] * 2, "constraints": [st.Constraint(lambda x, y: x + y, at_most=1)]}, "shared constraints"),
    ],
)
def test_bad_types_get_a_message(information, message):
    with pytest.raises(st.InputError, match=message):
        st.solve(st.Game([(0, 1)] * 2, cournot_profits, **information))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: st.Game([(0, 1)] * 2, lambda a, b: (a, b), types=[UNIFORM] * 2), "does not take them"),
        (lambda: st.Game([(0, 1)] * 2, lambda a, b, types, state: (a, b), types=[UNIFORM] * 2), "game has none"),
        (lambda: known_solution("first price").strategies[0](1.01), "outside this player's support"),
        (lambda: known_solution("Cournot, two costs").strategies[1].given(11), "give one of 10, 30"),
        (lambda: st.evaluate(auction(), [lambda v: 3 * v] * 2), "outside Box"),
        (lambda: st.evaluate(auction(), [lambda: 0] * 2), "take one type"),
        (lambda: st.evaluate(auction(), [lambda v: np.random.default_rng().random()] * 2), "is random"),
        (lambda: st.evaluate(cournot({1: 0.5, 2: 0.5}), [{1: 3}]), "no entry for the type 2"),
        (lambda: st.evaluate(entry(), known_solution("first price")), "other types or actions"),
        (lambda: st.solve(second_price(), method="paper"), "finitely many"),
        (lambda: mineral_rights().led_by(0), "both stages and private types"),
        (lambda: st.SISAMS(auction(), 4), "private types"),
    ],
)
def test_bad_use_gets_a_message(action, message):
    with pytest.raises(st.InputError, match=message):
        action()


def test_arguments_named_types_and_state_mean_nothing_in_other_games():
    game = st.Game([(0, 5)], lambda state, types=2: -((state - types) ** 2))
    assert st.solve(game).strategies[0].actions == pytest.approx([2])


def test_a_sampler_tells_nearly_equal_types_apart(tmp_path):
    first = 2_000_000_000
    game = st.Game([(0, 1)], lambda x, types: -((x - (types[0] - first)) ** 2), types=[{first: 0.5, first + 1: 0.5}])
    st.solve(game).export(tmp_path)
    sampler = tf.saved_model.load(str(tmp_path / "player_0/1")).signatures["serving_default"]
    actions = sampler(seed=tf.constant([0, 0], tf.int64), type=tf.constant([first, first + 1], tf.float64))["action"]
    assert actions.numpy() == pytest.approx([0, 1], abs=1e-6)


def test_work_with_a_backend_that_proved_wrong_is_not_resumed(monkeypatch, tmp_path, caplog):
    def fail_once(game, *arguments):
        monkeypatch.setattr(BayesianGame, "confirm", confirm)
        raise BackendMismatch("its payoffs differ from direct calls")

    confirm = BayesianGame.confirm
    game = cournot(*[stats.uniform(10, 20)] * 2)
    monkeypatch.setattr(BayesianGame, "confirm", fail_once)
    solution = st.solve(game, workdir=tmp_path)
    assert solution.converged and solution.strategies[0](20) == pytest.approx(80 / 3, abs=1e-5)
    assert "its payoffs differ" in caplog.text and "Resuming" not in caplog.text


def test_a_symmetry_that_cannot_be_enforced_gets_a_notice(caplog):
    solution = st.solve(cournot(*[{10: 0.5, 30: 0.5}] * 2), symmetric=True, trials=2)
    assert solution.converged and "symmetric=True is not enforced" in caplog.text
