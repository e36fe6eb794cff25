import dataclasses
import json
from pathlib import Path

import control
import numpy as np
import pytest
import scipy.io
from oracles import assert_all_close, error_of

import invlq
from invlq import InputError, examples

SAVED = Path(__file__).parents[1] / "saved"


def assert_identical(found, expected):
    if dataclasses.is_dataclass(expected):
        assert type(found) is type(expected)
        assert_identical(list(vars(found).values()), list(vars(expected).values()))
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_identical(*pair)
    elif isinstance(expected, np.ndarray):
        assert found.shape == expected.shape and found.tobytes() == expected.tobytes()
    else:
        assert found == expected


def test_everything_comes_back_exactly(probed, tmp_path):
    case, recording = probed
    plant, K = invlq.identify_plant(recording, case.plant.C), case.K
    crossed, unbounded = invlq.solve(plant, K, cross_term=True), invlq.fit_costs(plant, K)
    unbounded.certificate.regret[0] = np.inf
    for value in (
        plant,
        crossed,
        crossed.game,
        unbounded,
        invlq.solve_model_free(recording, plant.C, K, every_Q=False),
    ):
        invlq.save(tmp_path / "value.json", value)
        assert_identical(invlq.load(tmp_path / "value.json"), value)


def holds_all_of(new, old):
    if isinstance(old, dict):
        return all(holds_all_of(new[name], value) for name, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds_all_of, new, old))
    return new == old


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.json")), ids=lambda path: path.stem)
def test_files_of_every_version_open_whole(path, tmp_path):
    invlq.save(tmp_path / "again.json", invlq.load(path))
    again, saved = (json.loads(each.read_text())["content"] for each in (tmp_path / "again.json", path))
    assert holds_all_of(again, saved)


def test_saved_solution_of_version_1_is_still_an_equilibrium():
    assert error_of(invlq.load(SAVED / "v1_fit.json")) < 1e-9


def test_failed_save_keeps_the_old_file(first, cart, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("no space left")

    invlq.save(tmp_path / "plant.json", first.plant)
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        invlq.save(tmp_path / "plant.json", cart.plant)
    assert_identical(invlq.load(tmp_path / "plant.json"), first.plant)
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("}}", "", "not valid JSON"),
        ('"invlq"', '"other"', "not written by"),
        ('"version": 1', '"version": 3', "version 3"),
        ('"Solution"', '"os.system"', "damaged"),
        ('"shape": [2, 2]', '"shape": [1, 4]', "damaged"),
    ],
)
def test_bad_files_are_named(tmp_path, old, new, message):
    (tmp_path / "bad.json").write_text((SAVED / "v1_fit.json").read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=f"bad.json.*{message}"):
        invlq.load(tmp_path / "bad.json")


def test_matlab_round_trip(probed, tmp_path):
    case, path = probed[0], tmp_path / "game.mat"
    solution = invlq.solve(case.plant, case.K, R=[[1, 2], [3, 4]])
    invlq.save_mat(path, solution)
    assert_identical(list(invlq.load_mat(path)), [case.plant, case.K])
    stored = scipy.io.loadmat(path)
    assert_all_close([stored["Q"][0, 1], stored["R"][1, 0]], [solution.Q[1], 3], 0)


def test_matlab_numbered_variables(first, tmp_path):
    variables = {"A": first.plant.A.astype("u1"), "B1": [1, 0], "B2": [0, 1], "C1": [1, 0], "C2": [0, 1], "K1": 3}
    scipy.io.savemat(tmp_path / "plant.mat", variables | {"K2": 4})
    assert_identical(list(invlq.load_mat(tmp_path / "plant.mat")), [first.plant, first.K])
    scipy.io.savemat(tmp_path / "plant.mat", variables)
    with pytest.raises(InputError, match="plant.mat: K has 1 entries"):
        invlq.load_mat(tmp_path / "plant.mat")


def newer_solutions():
    duopoly, f16 = examples.duopoly(), examples.f16()
    return {
        "discrete": invlq.solve(duopoly.plant, duopoly.K, discount=0.96),
        "averaged": invlq.fit_costs(f16.plant, f16.K, f16.game.Q[0] > 0, R=0.1, covariance=1),
    }


@pytest.mark.parametrize("name", ["discrete", "averaged"])
def test_newer_features_are_kept_under_version_2(name, tmp_path):
    solution, path = newer_solutions()[name], tmp_path / "value.json"
    for value in (solution, solution.game):
        invlq.save(path, value)
        assert json.loads(path.read_text())["version"] == 2
        assert_identical(invlq.load(path), value)
    invlq.save_mat(tmp_path / "value.mat", solution)
    model = invlq.load_mat(tmp_path / "value.mat")
    assert_identical(
        [*model, model.discount, model.covariance], [solution.plant, solution.K, solution.discount, solution.covariance]
    )
    assert np.array_equal(scipy.io.loadmat(tmp_path / "value.mat")["A"], solution.plant.A)


def test_a_mat_file_with_the_old_name_of_A_opens_unless_an_A_differs(tmp_path):
    firms, model = examples.duopoly(), invlq.load_mat(SAVED / "v2_discrete.mat")
    assert_all_close([model.plant.A, *model.K], [firms.plant.A, *firms.K], 1e-9)
    assert (model.plant.dt, model.discount) == (1, 0.96)
    saved = {name: value for name, value in scipy.io.loadmat(SAVED / "v2_discrete.mat").items() if name[0] != "_"}
    scipy.io.savemat(tmp_path / "both.mat", saved | {"A": saved["A_v2"]})
    assert_identical(invlq.load_mat(tmp_path / "both.mat"), model)
    scipy.io.savemat(tmp_path / "both.mat", saved | {"A": 0.5 * saved["A_v2"]})
    with pytest.raises(InputError, match="both A and A_v2"):
        invlq.load_mat(tmp_path / "both.mat")


def test_a_workspace_after_lqr(tmp_path):
    A, B, path = np.array([[0, 1], [-1, -0.5]]), np.array([[0], [1]]), tmp_path / "work.mat"
    K = control.lqr(A, B, np.diag([8, 1]), 1)[0]

    def loaded(**variables):
        scipy.io.savemat(path, {"A": A, "B": B, "K": K} | variables)
        return invlq.load_mat(path)

    for C in [[1, 0]], [[1, 0], [0, 1], [1, 1]], [[1, 0], [2, 0]]:
        with pytest.warns(invlq.DataWarning, match="K acts on the state"):
            assert invlq.fit_costs(*loaded(C=C, D=np.ones((len(C), 1)))).Q[0].diagonal() == pytest.approx([8, 1])
    with pytest.raises(InputError, match="lqr.*without C.*C1"):
        loaded(C=np.diag([2, 1]))
    assert np.array_equal(loaded(C=np.eye(2)).plant.C[0], np.eye(2))
    assert np.array_equal(loaded(C1=np.diag([2, 1])).plant.C[0], np.diag([2, 1]))
    assert np.array_equal(loaded(C=[[1, 0]], K=2).plant.C[0], [[1, 0]])

    invlq.save_mat(path, invlq.Plant(A, [B], [np.diag([2, 1])]), [K])
    assert np.array_equal(invlq.load_mat(path).plant.C[0], np.diag([2, 1]))


def test_octaves_text_is_told_how_to_save(tmp_path):
    (tmp_path / "text.mat").write_text("# Created by Octave\n# name: A\n# type: scalar\n1\n")
    with pytest.raises(InputError, match="save -v7"):
        invlq.load_mat(tmp_path / "text.mat")
