"""What a `Game` makes of its arguments."""

import pytest

import sisams_tf as st


@pytest.mark.parametrize("is_noisy", [False, True])
def test_a_games_utility_serves_another_game_with_the_same_noise(is_noisy):
    payoff = (lambda x, y, seed=0: x * y + seed) if is_noisy else (lambda x, y: x * y)
    for first in st.Game.zero_sum([(0, 1)] * 2, payoff), st.Game([(0, 1)] * 2, [payoff, lambda x, y: -x * y]):
        second = st.Game([(0, 2)] * 2, first.utility)
        assert first.stochastic == second.stochastic == is_noisy
        assert list(second.utility(2, 3)) == [6, -6]
