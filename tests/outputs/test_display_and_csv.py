"""Tests how a solution is printed and plotted, and that CSV files of atoms are read as spreadsheets save them."""

import pickle

import numpy as np
import pytest

import sisams_tf as st
from sisams_tf.metagame.strategy_text import describe_strategy
from sisams_tf.outputs.atoms_csv import write_atoms_csv
from sisams_tf.outputs.solution import read_strategies

STRATEGIES = [st.Strategy([-1.5e-7, 1250.125], [0.25, 0.75]), st.Strategy([[0.5, 1.375]], [1])]


def test_a_pure_action_is_printed_in_full_and_a_mixture_is_summarised():
    assert describe_strategy(st.Strategy([[1 / 3, 2, 1e-20, -4, 5e6]], [1])) == ["(0.3333333, 2, 0, -4, 5000000)"]
    six = st.Strategy([1, 2, 3, 4, 5, 9], [0.1] * 5 + [0.5])
    assert describe_strategy(six) == ["1 at 0.1, 2 at 0.1, 3 at 0.1, 4 at 0.1, 5 at 0.1, 9 at 0.5"]
    atoms, probabilities = np.repeat([1, 2, 3, 4, 9], 2), np.repeat([1, 2, 3, 4, 10], 2) / 40
    assert describe_strategy(st.Strategy(atoms, probabilities)) == ["10 atoms in [1, 9], mean 6, quartiles 3, 4, 9"]
    lines = describe_strategy(st.Strategy(np.outer(atoms, [1, 10]), probabilities))
    assert lines[0] == "10 atoms" and lines[2] == "  [1] in [10, 90], mean 60, quartiles 30, 40, 90"


def test_a_solution_can_be_plotted_after_pickling_or_loading(tmp_path):
    solution = st.solve(st.games.interval())
    solution.save(tmp_path / "solution.json")
    for version in solution, pickle.loads(pickle.dumps(solution)), st.Solution.load(tmp_path):
        hider, _ = (figure := version.plot()).axes
        np.testing.assert_allclose(hider.lines[0].get_xydata()[1:5], [[-1, 0], [-1, 0.5], [1, 0.5], [1, 1]], atol=1e-6)
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.encode(),
        lambda text: text.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: ("sep=;\nMy bids;;\n;;\n" + text.replace(",", ";").replace("\n", ";\n;;;\n\n")).encode(),
        lambda text: text.title().replace("0.25", "25%").replace("1250.125", '"1,250.125"').encode(),
        lambda text: "\n".join(
            ",".join(f'"{cell.replace(".", ",")}"' for cell in row.split(",")) for row in text.split()
        ).encode(),
    ],
)
def test_a_csv_of_atoms_is_read_back_in_each_spreadsheet_format(tmp_path, resave):
    write_atoms_csv(STRATEGIES, path := tmp_path / "atoms.csv")
    path.write_bytes(resave(path.read_text()))
    for read, written in zip(read_strategies(path), STRATEGIES, strict=True):
        assert read.actions.tolist() == written.actions.tolist()
        assert read.probabilities.tolist() == written.probabilities.tolist()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,1,0,5", "line 2 has more cells than the header"),
        ("0,0.5,half\n0,0.5,1", "line 2: action_0 is 'half'"),
        ('0,0.5,"1,250"\n0,0.5,2', "line 2: action_0 is '1,250'"),
        ("1,1,0.5", "no row for player 0"),
        ("0,0.5,1", r"players\[0\].probabilities sum to 0.5"),
    ],
)
def test_the_error_for_a_faulty_csv_says_where_the_fault_is(tmp_path, rows, message):
    (path := tmp_path / "atoms.csv").write_text(f"player,probability,action_0\n{rows}\n")
    with pytest.raises(st.InputError, match=message):
        read_strategies(path)
