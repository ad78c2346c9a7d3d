import itertools

import numpy as np
import pytest

import sisams_tf as st
from sisams_tf.metagame.oracle import Oracle
from sisams_tf.probing.survey import survey_of
from sisams_tf.solver.numerics import barrier_path, levenberg_marquardt, merging
from sisams_tf.solver.numerics.linear_program import minimise_maxima
from sisams_tf.solver.resets import reset_particles
from tools import known_games, rivals


@pytest.mark.parametrize("seed", range(4))
def test_the_linear_program_matches_highs_despite_duplicates(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(30, 20))
    optimum = (matrix @ rivals.matrix_equilibrium(matrix)[1]).max()
    matrix = np.hstack([matrix, matrix + 1e-12 * rng.normal(size=matrix.shape)])
    weights = minimise_maxima([matrix], [40], 1e-10)
    assert weights.min() >= 0 and weights.sum() == pytest.approx(1)
    assert (matrix @ weights).max() == pytest.approx(optimum, abs=1e-8)


@pytest.mark.parametrize(("sizes", "seed"), list(itertools.product([(12, 9), (5, 6, 4)], range(4))))
def test_the_homotopy_ends_at_a_nash_equilibrium(sizes, seed):
    tensors = np.random.default_rng(seed).random((len(sizes), *sizes))
    weights = barrier_path.trace_equilibrium(list(tensors), lambda: False)
    for player, tensor in enumerate(tensors):
        others = [item for seat, own in enumerate(weights) if seat != player for item in (own, [seat])]
        payoffs = np.einsum(tensor, range(len(sizes)), *others, [player])
        assert payoffs.max() - payoffs @ weights[player] < 1e-5


def test_newton_moves_weights_and_positions_to_the_closed_form():
    survey = survey_of(known_games.game("parrilo_3_2"))
    rough = [st.Strategy([[0.3]], [1]), st.Strategy([[-1], [1]], [0.3, 0.7])]
    first, second = levenberg_marquardt.polish(Oracle(survey), rough, survey.ranges, lambda: False)
    np.testing.assert_allclose([*first.actions[0], *second.probabilities], [0.2, 0.22, 0.78], atol=1e-11)


def test_merging_joins_the_closest_and_keeps_the_mean():
    merged = merging.nearest(st.Box(0, 1), st.Strategy([[0.1], [0.2], [0.9]], [0.1, 0.3, 0.6]), 2)
    np.testing.assert_allclose([merged.actions[:, 0], merged.probabilities], [[0.175, 0.9], [0.4, 0.6]])


def test_tidy_merges_drops_and_sorts():
    tidy = merging.tidy(st.Box(0, 1), st.Strategy([[0.9], [0.1], [0.9], [0.5]], [0.25, 0.5, 0.25, 1e-15]), smooth=True)
    np.testing.assert_allclose([tidy.actions[:, 0], tidy.probabilities], [[0.1, 0.9], [0.5, 0.5]])


def test_only_a_light_atom_is_reset():
    response = np.array([[0.7]])
    assert reset_particles(st.Strategy([[0], [1]], [0.999, 0.001]), response).actions.tolist() == [[0], [0.7]]
    assert reset_particles(st.Strategy([[0], [1]], [0.6, 0.4]), response).actions.tolist() == [[0], [1]]
