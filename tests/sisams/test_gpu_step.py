"""Tests the step that a GPU would run, without a GPU: `has_gpu` is patched, and XLA's lowered loop is inspected."""

import re

import numpy as np
import pytest
import tensorflow as tf

import sisams_tf as st
from sisams_tf.analysis.preparation import prepare
from sisams_tf.runs.config import ConfigSource, built_in_configs
from sisams_tf.sisams import loops
from sisams_tf.solver.methods.sisams_steps.base import SisamsMethod
from sisams_tf.solver.plans import choose_plan

MODULES_USING_HAS_GPU = (
    "graphs.budget_projection",
    "core.spaces.simplex",
    "payoffs.compilation",
    "sisams.loops",
    "solver.methods.sisams_steps.base",
)


def report_a_gpu(monkeypatch):
    for module in MODULES_USING_HAS_GPU:
        monkeypatch.setattr(f"sisams_tf.{module}.has_gpu", lambda: True)


class LoweredError(Exception):
    """Ends `advance` before anything is compiled."""


def lowered_program(model, monkeypatch, stage):
    """Returns the program that `advance` launches, as XLA's text at the given stage."""

    def lower(function, specs, jit_compile):
        assert jit_compile
        compiled = tf.function(function, jit_compile=True, autograph=False)
        raise LoweredError(compiled.experimental_get_compiler_ir(tf.constant(1))(stage=stage))

    with monkeypatch.context() as patch, pytest.raises(LoweredError) as raised:
        patch.setattr(loops, "trace_function", lower)
        model.advance(100)
    return raised.value.args[0]


def initial_solver_model(game, settings):
    """Returns the model with which `solve` would begin its search among mixed strategies."""
    plan = choose_plan(prepare(game), settings)
    attempt = plan.new_attempt(1)
    return next(method for method in plan.eligible_methods(attempt) if isinstance(method, SisamsMethod)).get_model(
        attempt.is_symmetric
    )


# Players who share constraints do not mix, so river_basin has no step.
@pytest.mark.parametrize("name", sorted(set(built_in_configs()) - {"first_price", "hotelling", "river_basin"}))
def test_each_shipped_configs_step_lowers_to_loops_of_constant_length(name, monkeypatch):
    game, settings, _ = ConfigSource(name).load()
    report_a_gpu(monkeypatch)
    # Other tests share the game, and must not get this model from its cache.
    monkeypatch.setattr(prepare(game).compiled_code, "entries", {})
    module = lowered_program(initial_solver_model(game, settings), monkeypatch, "stablehlo")
    assert not re.search(r"stablehlo\.(case|if|infeed|outfeed|send|recv|custom_call)\b", module)
    assert set(loops_with_a_constant_bound(module)) == {True}


def loops_with_a_constant_bound(module):
    """Yields, for each loop of a StableHLO module, whether its condition compares with a constant."""
    for name in re.findall(r"\bcond \{\s+%\w+ = func\.call (@[\w.]+)", module):
        body = re.search(rf"func\.func private {re.escape(name)}\((.*?)\n  \}}", module, re.DOTALL)[1]
        bounds = re.findall(r"stablehlo\.compare +LT, %\w+, (%\w+)", body)
        yield bool(bounds) and all(f"{bound} = stablehlo.constant" in body for bound in bounds)


def test_the_loop_of_a_cpu_takes_its_length_as_an_argument(monkeypatch):
    module = lowered_program(st.SISAMS(st.games.interval(), 4), monkeypatch, "stablehlo")
    assert list(loops_with_a_constant_bound(module)) == [False]


def wide_blotto():
    return st.games.blotto(fields=20)


def budget_game():
    space = st.Box([0, 0, 0], [1, 1, 1]).subject_to(st.Constraint(lambda x: x[0] + 2 * x[1] + x[2], at_most=1.5))
    return st.Game.zero_sum([space] * 2, lambda x, y: np.tanh(4 * (x - y)).sum())


def noisy_game():
    def payoff(x, y, seed):
        return (x - y + 0.1 * tf.random.stateless_normal([], seed, dtype=x.dtype)) ** 2

    return st.Game.zero_sum([(-1, 1)] * 2, payoff)


@pytest.mark.parametrize(
    ("game", "size", "method"),
    [
        (wide_blotto, 6, "auto"),
        (wide_blotto, 64, "optimistic"),
        (budget_game, 6, "auto"),
        (noisy_game, 6, "optimistic"),
    ],
)
def test_xla_knows_the_length_of_every_loop_and_the_steps_match_those_on_a_cpu(game, size, method, monkeypatch):
    def trained_model():
        model = st.SISAMS(game(), size, method, dtype="float64")
        model.advance(13)  # This is one block and three single steps.
        return model

    on_cpu = trained_model()
    report_a_gpu(monkeypatch)
    np.testing.assert_allclose(trained_model().supports[0], on_cpu.supports[0], atol=1e-8)
    program = lowered_program(st.SISAMS(game(), size, method), monkeypatch, "optimized_hlo")
    lines = [line for line in program.splitlines() if " while(" in line]
    assert lines and all("known_trip_count" in line for line in lines)


def test_fit_and_solve_take_as_many_steps_on_a_gpu_as_they_are_asked(monkeypatch):
    report_a_gpu(monkeypatch)
    game = st.Game.zero_sum([(-1, 1)] * 2, lambda x, y: (x - y) ** 2)
    model = st.SISAMS(game, 4, "paper", iterations_per_step=7)
    model.fit(steps_per_epoch=2, verbose=0)
    assert int(model.optimizer.iterations) == 14
    assert st.solve(game, 4, method="paper", steps=235).iterations == 235
    assert st.solve(game).values == pytest.approx([1, -1])
