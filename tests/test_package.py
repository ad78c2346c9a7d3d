"""Tests the layering of the source code, and the package as it is imported and installed."""

import ast
import contextlib
import graphlib
import os
import pty
import re
import shutil
import subprocess
import sys
import termios

import sisams_tf as st
from sisams_tf.runs import api
from tests.conftest import ROOT

MAY_IMPORT = {
    "core": set(),
    "games": {"core"},
    "formulas": {"core"},
    "tracing": {"core", "formulas"},
    "utilities": {"core", "formulas", "tracing"},
    "constraints": {"core", "formulas", "tracing", "utilities"},
    "analysis": {"core", "formulas", "utilities", "constraints"},
    "metagame": {"core", "analysis"},
    "payoffs": {"core", "formulas", "utilities", "constraints", "analysis", "metagame"},
}
_BASE_LAYERS = {"core", "utilities", "constraints", "analysis", "metagame", "payoffs"}
_TYPE_LAYERS = {"private_types", "bayes_nash"}
MAY_IMPORT |= {
    "conditions": _BASE_LAYERS,
    "best_response": _BASE_LAYERS,
    "evaluation": {*_BASE_LAYERS, "best_response"},
    "proofs": {*_BASE_LAYERS, "formulas", "best_response", "evaluation"},
    "private_types": {*_BASE_LAYERS, "evaluation"},
    "outputs": {*_BASE_LAYERS, "evaluation", "private_types"},
    "graphs": {*_BASE_LAYERS, "formulas", "tracing", "best_response", "private_types", "outputs"},
    "sisams": {*_BASE_LAYERS, "evaluation", "outputs", "graphs"},
    "solver": {*_BASE_LAYERS, "conditions", "best_response", "evaluation", "proofs"},
    "stages": {*_BASE_LAYERS, "evaluation", "solver", "outputs"},
    "bayes_nash": {
        *_BASE_LAYERS,
        "formulas",
        "conditions",
        "evaluation",
        "private_types",
        "solver",
        "outputs",
        "stages",
    },
    "runs": {
        *_BASE_LAYERS,
        "conditions",
        "best_response",
        "evaluation",
        "proofs",
        "solver",
        "outputs",
        "stages",
        *_TYPE_LAYERS,
    },
    "comparative_statics": {*_BASE_LAYERS, "conditions", "evaluation", "solver", "outputs", "runs", *_TYPE_LAYERS},
    "optimal_design": {*_BASE_LAYERS, "solver", "outputs", "stages", "runs", "comparative_statics"},
    "calibration": {*_BASE_LAYERS, "conditions", "solver", "outputs", "stages", "runs", "comparative_statics"},
    "commands": {*_BASE_LAYERS, "evaluation", "solver", "outputs", "runs", *_TYPE_LAYERS},
}
LAZY_IMPORT_MODULE = ROOT / "sisams_tf/core/lazy.py"
TENSORFLOW_LAYERS = {"graphs", "sisams", "games"}


def imports_of(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "a relative import"
            yield from (f"{getattr(node, 'module', '')}.{alias.name}".strip(".") for alias in node.names)


def test_each_layer_imports_only_the_layers_that_it_may():
    assert {path.parent.name for path in ROOT.glob("sisams_tf/*/__init__.py")} == set(MAY_IMPORT)
    for layer, allowed in MAY_IMPORT.items():
        for path in set((ROOT / "sisams_tf" / layer).rglob("*.py")) - {LAZY_IMPORT_MODULE}:
            for name in imports_of(ast.parse(path.read_text())):
                package, used, *_ = [*name.split("."), None]
                assert package != "sisams_tf" or used in {layer, *allowed}, f"{path} imports {name}"


def test_other_layers_reach_tensorflow_only_through_lazy_imports():
    for layer in set(MAY_IMPORT) - TENSORFLOW_LAYERS:
        assert not MAY_IMPORT[layer] & TENSORFLOW_LAYERS
        for path in set((ROOT / "sisams_tf" / layer).rglob("*.py")) - {LAZY_IMPORT_MODULE}:
            for name in imports_of(ast.parse(path.read_text())):
                assert not name.startswith(("tensorflow", "keras")), f"{path} imports {name}"


def test_there_are_no_import_cycles_even_in_local_or_type_only_imports():
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.glob("sisams_tf/*/**/*.py")}
    imports = {
        module: {
            name
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom)
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        }
        for module, path in paths.items()
        if path != LAZY_IMPORT_MODULE
    }
    order = list(graphlib.TopologicalSorter(imports).static_order())  # This raises on a cycle.
    assert order.index("sisams_tf.outputs.solution_report") < order.index("sisams_tf.outputs.solution")


def test_no_code_outside_the_spaces_branches_on_the_class_of_a_space():
    for path in set(ROOT.glob("sisams_tf/**/*.py")) - set(ROOT.glob("sisams_tf/core/spaces/*.py")):
        assert not re.search(r"(isinstance\(.*|case )\b(Box|Simplex|Sphere|Ball|Product)\b", path.read_text()), path


def test_the_solver_does_not_mention_any_built_in_game():
    for layer in set(MAY_IMPORT) - {"games", "outputs", "runs", "commands"}:
        for path in (ROOT / "sisams_tf" / layer).rglob("*.py"):
            assert not any(name in path.read_text().lower() for name in ("blotto", "chopstick", "all_pay", "security"))


def test_public_names():
    names = (
        "Ball Box Choice Constraint Evaluation Game InputError Policy Product SISAMS Simplex Solution Sphere Strategy"
    )
    assert sorted(st.__all__) == f"{names} calibrate design evaluate follow games make_config sensitivity solve".split()
    assert all(getattr(st, name) for name in st.__all__)


def test_every_public_name_has_an_example():
    """pytest runs the examples as doctests."""
    public = [getattr(st, name) for name in st.__all__ if name not in ("games", "evaluate")] + [api.evaluate]
    for item in public + [getattr(st.games, name) for name in st.games.__all__]:
        assert ">>> " in item.__doc__, item


def without_tensorflow_startup_log(text):
    """TensorFlow 2.21 prints these lines when it is imported on a machine with no GPU, whatever its log level."""
    return re.sub(r"WARNING: All log messages before absl.*\n.* Could not find cuda drivers .*\n", "", text)


def run_python(program, **options):
    process = subprocess.run([sys.executable, *program], capture_output=True, text=True, **options)
    assert process.returncode == 0, process.stderr
    return process


def test_importing_prints_nothing_and_changes_nothing():
    program = """
import os, sys
before = dict(os.environ)
import sisams_tf as st
assert "tensorflow" not in sys.modules and dict(os.environ) == before
import sisams_tf.evaluate
import tensorflow as tf
[getattr(st, name) for name in st.__all__]
tf.config.threading.set_intra_op_parallelism_threads(1)  # This fails if the runtime has started.
assert tf.config.experimental.tensor_float_32_execution_enabled()
assert st.evaluate(st.games.interval(), [([0], [1])] * 2).exploitability == 1
"""
    process = run_python(["-c", program])
    assert (process.stdout, without_tensorflow_startup_log(process.stderr)) == ("", "")


def test_games_that_need_no_sisams_step_are_solved_logged_and_loaded_without_tensorflow(tmp_path):
    program = """
import sys
import numpy as np
import sisams_tf as st

def cournot(x, y):
    return (120 - x - y) * x, (90 - x - y) * y

def simulated(x, y):
    return tuple(float(payoff) for payoff in cournot(x, y))

cap = st.Constraint(lambda x, y: x + y, at_most=60)
budget = st.Box([0, 0], [5, 5]).subject_to(st.Constraint(np.sum, at_most=1))
matrix = np.random.default_rng(0).normal(size=(400, 400))
games = [
    st.Game([(0, 1000)] * 2, cournot),
    st.Game([(0, 1000)] * 2, simulated, black_box=True),
    st.Game([(0, 1000)] * 2, cournot, constraints=[cap]),
    st.Game([budget] * 2, lambda x, y: (np.log(1 + x) @ (2 - y), np.log(1 + y) @ (2 - x))),
    st.Game([(0, 100)] * 30, lambda *q: [(100 - sum(q) - i) * quantity for i, quantity in enumerate(q)]),
    st.Game([st.Box(0, 1000, integer=True)] * 2, cournot),
    st.Game.from_tables([[3, -1], [-2, 1]]),
    st.Game.from_tables(matrix),
]
assert all(st.solve(game).converged for game in games)
solution = st.solve(games[0], workdir="run")
assert st.evaluate(games[0], st.Solution.load("run")).exploitability < 1e-9
assert not {"tensorflow", "keras"} & set(sys.modules)
solution.export("samplers")
assert "tensorflow" in sys.modules
"""
    run_python(["-c", program], cwd=tmp_path)


def test_loading_tensorflow_for_the_first_step_uses_none_of_the_time_limit():
    program = """
import itertools, sys, time
import sisams_tf as st
from sisams_tf.core import lazy

class SlowToLoad:  # This clock jumps by an hour when TensorFlow is imported.
    def monotonic(self, times=itertools.count(0, 1e-3)):
        return next(times) + 3600 * ("tensorflow" in sys.modules)

lazy.time = SlowToLoad()
solution = st.solve(st.Game.zero_sum([(-1, 1)] * 2, lambda x, y: (x - y) ** 2), time_limit=60)
assert "tensorflow" in sys.modules and solution.converged and solution.seconds < 60
"""
    run_python(["-c", program])


def run_on_terminal(program, cwd, env):
    """Returns the program's standard error, which is a terminal, and its output, with TensorFlow's default logging."""
    reader, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    env = {key: value for key, value in env.items() if not key.startswith("TF_")}
    with subprocess.Popen([sys.executable, *program], stderr=terminal, stdout=subprocess.PIPE, cwd=cwd, env=env) as job:
        os.close(terminal)
        stderr = b""
        with contextlib.suppress(OSError):  # Linux raises this when the other end has closed.
            while chunk := os.read(reader, 4096):
                stderr += chunk
        stdout, _ = job.communicate()
    os.close(reader)
    assert job.returncode == 0, stderr
    return without_tensorflow_startup_log(stderr.decode()), stdout.decode()


def test_installing_from_a_wheel_and_from_git_and_running_on_a_terminal(tmp_path):
    source = tmp_path / "source"
    for name in ("sisams_tf", "configs"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, source)
    for words in ("init -q", "add .", "-c user.name=test -c user.email=test@example.invalid commit -q -m test"):
        subprocess.run(["git", *words.split()], cwd=source, check=True)
    run_python(["-m", "hatchling", "build", "-t", "wheel"], cwd=source)
    listings = []
    for name, origin in (("wheel", next(source.glob("dist/*.whl"))), ("git", f"git+{source.as_uri()}")):
        run_python(
            [
                "-m",
                "pip",
                "install",
                "--no-index",
                "--no-deps",
                "--no-build-isolation",
                "--target",
                tmp_path / name,
                origin,
            ]
        )
        listings.append({str(path.relative_to(tmp_path / name)) for path in (tmp_path / name / "sisams_tf").rglob("*")})
    assert listings[0] == listings[1] and {"sisams_tf/py.typed", "sisams_tf/configs/blotto.py"} <= listings[0]
    outside_repository = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(tmp_path / "wheel")}}
    assert (
        str(tmp_path) in run_python(["-c", "import sisams_tf; print(sisams_tf.__file__)"], **outside_repository).stdout
    )
    stderr, stdout = run_on_terminal(
        ["-m", "sisams_tf.train", "--config=interval", "--config.time_limit=None"], **outside_repository
    )
    assert "Converged" in stdout
    assert "%|" in stderr and "exploitability" in stderr and "\n" not in stderr, "Only a progress bar should be shown."
