"""Each fault of a log is named, and its remedy brings the true weights back."""

import re

import numpy as np
import pytest
from oracles import assert_all_close, error_of

import invlq
from invlq import DataWarning, Plant, Recording, bootstrap_costs, diagnose, examples, simulate

CART = examples.shared_cart()


def faulty(late=(0,) * 6, offset=(0,) * 4, held=False, hold=False, probe=True, noise=0.01, seed=0):
    """The cart's log. ``late`` is in samples, for the columns [x, u, probe], and may be in halves unless held."""
    fine = 1 if held else 2
    run = simulate(CART.plant, CART.K, 32, 0.02 / fine, hold=held, noise=noise, seed=seed)
    rows, table = fine * np.arange(50, 1550), np.hstack([run.x, *run.u, *run.probe])
    table = np.column_stack([column[rows - int(fine * k)] for column, k in zip(table.T, late)])
    table[:, :4] += offset
    return Recording(run.t[rows], table[:, :2], list(table.T[2:4]), hold, probe=list(table.T[4:]) if probe else None)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"offset": [0.1, 0, 0, 0]}, r"offset.*0\.(1|09)\d* on x\[0\]"),
        ({"offset": [0, -0.02, 0, 0]}, r"offset.*-0\.0[12]\d* on x\[1\]"),
        ({"offset": [0, 0, 0, 0.3]}, r"offset.*0\.(3|29)\d* on u\[1\]"),
        ({"offset": [50, 0, 20, 20]}, r"offset.*50 on x\[0\], 20 on u\[0\]"),
        ({"late": [2, 2, 0, 0, 0, 0]}, "the states 2 sample.s. late"),
        ({"late": [0, 0, 1, 1, 1, 1]}, "the states 1 sample.s. early"),
        ({"late": [0.5, 0.5, 0, 0, 0, 0]}, r"the states 0\.[45]\d* sample.s. late"),
        ({"late": [30, 30, 0, 0, 0, 0]}, "the states 30 sample.s. late"),
        ({"late": [0, 0, 0, 3, 0, 3]}, r"u\[1\] 3 sample.s. late"),
        ({"late": [0, 0, 0, 0, 2, 0]}, r"probing of u\[0\] 2 sample.s. late"),
        ({"late": [0, 0, -2, -2, 0, 0]}, "the states 2 sample.s. late"),
        ({"hold": True}, "are smooth.*hold=False"),
        ({"held": True, "hold": True, "late": [1, 1, 0, 0, 0, 0]}, "the states 1 sample.s. late"),
        (
            {"held": True, "hold": True, "late": [-2, -2, 0, 0, 0, 0], "offset": [0.1, 0, 0, 0]},
            "2 sample.s. early|offset",
        ),
    ],
    ids=str,
)
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.long)])
def test_fault_is_named_and_corrected(fault, message, seed):
    log = faulty(**fault, seed=seed)
    before = log.x.copy()
    with pytest.warns(DataWarning) as caught:
        invlq.identify_plant(log)
    assert any(re.search(message, str(warning.message)) for warning in caught)
    result = bootstrap_costs(log, resamples=20, correct=True, discrete=False)
    assert np.diagonal(result.solution.Q, axis1=1, axis2=2) == pytest.approx(np.array([[8, 1], [2, 3]]), rel=0.03)
    assert result.notes and all(note.startswith("Corrected") for note in result.notes) and np.array_equal(log.x, before)


@pytest.mark.parametrize(("fault", "kind"), [({"held": True}, "hold"), ({"late": [2, 2, 0, 0, 0, 0]}, "delay")])
def test_timing_is_found_without_logged_probing(fault, kind):
    assert list(diagnose(faulty(**fault, probe=False)).faults) == [kind, "probing"]


@pytest.mark.parametrize(
    "plant",
    [Plant(CART.plant.A, CART.plant.B[::-1]), Plant(CART.plant.A * [1.1, 1], CART.plant.B)],
    ids=["swapped", "spring"],
)
def test_wrong_plant_is_named_and_the_best_one_is_covered(plant):
    with pytest.warns(DataWarning, match=r"contradicts the given plant.*x\[1\]"):
        result = bootstrap_costs(faulty(), plant=plant, resamples=20)
    assert np.all((np.subtract(result.Q_low, 0.03) <= CART.game.Q) & (np.add(result.Q_high, 0.03) >= CART.game.Q))


@pytest.mark.long
def test_right_plant_is_not_blamed_for_disturbances():
    for seed in range(10):
        log = simulate(CART.plant, CART.K, 60, 0.02, noise=0.01, disturbance=np.diag([0, 0.2]), seed=seed)
        assert list(diagnose(log, CART.plant).faults) == ["unexplained"]


def test_late_reaction_is_named():
    run = faulty()
    u = [u_i[2:] for u_i in run.u]
    probe = [u_i + run.x[:-2] @ K.T for u_i, K in zip(u, CART.K)]  # so the feedback acts on the state of 0.04 s ago
    with pytest.warns(DataWarning) as caught:
        invlq.estimate_gains(Recording(run.t[2:], run.x[2:], u, probe=probe))
    assert re.search(r"lags the state \(u\[0\] by 0\.0[34]", str(caught[0].message))


def test_weak_unlogged_probing_is_named():
    run = simulate(CART.plant, CART.K, 10, x0=[5, 0], probing=invlq.Probing(0.03))
    with pytest.warns(DataWarning, match="smooth.*probing"):
        assert invlq.estimate_gains(Recording(run.t, run.x, run.u)).r_squared.min() > 0.98


@pytest.mark.long
def test_clean_logs_raise_no_alarm():
    alarms = 0
    for seed in range(60):
        case = examples.random_game(2 + seed % 4, 2, seed)
        log = simulate(case.plant, case.K, 30, 0.02, hold=seed % 2 == 1, noise=[0, 0.01, 0.05][seed % 3], seed=seed)
        alarms += bool(diagnose(log, case.plant).faults)
    assert alarms <= 1


def test_discrete_log_is_identified_and_diagnosed():
    game = invlq.Game(Plant([[1, 0.1], [-0.1, 0.95]], [[0, 0.1], [0.02, 0.15]], dt=0.1), CART.game.Q, 1, discount=0.98)
    run = simulate(game.plant, invlq.nash_equilibrium(game).K, 600, noise=0.02, disturbance=1e-4)
    result = bootstrap_costs(
        Recording(run.t, run.x, run.u, probe=run.probe), discrete=True, discount=0.98, resamples=40
    )
    assert result.solution.plant.dt == 0.1
    assert np.all(np.abs(np.subtract(result.solution.Q, game.Q)) <= np.subtract(result.Q_high, result.Q_low))
    assert_all_close(result.solution.Q, game.Q, 0.4)
    late = Recording(run.t[1:], run.x[:-1], [u[1:] for u in run.u], probe=[w[1:] for w in run.probe], discrete=True)
    assert "the states 1 sample(s) late" in diagnose(late).faults["delay"]


def test_papers_regression_names_the_fault():
    with pytest.warns(DataWarning, match="do not support.*were held"):
        invlq.solve_model_free(faulty(held=True, noise=0), None, CART.K)


def test_designed_experiment_excites_a_stiff_plant():
    rates = np.geomspace(0.1, 1e3, 6)
    plant = Plant(np.diag(-rates) + np.eye(6, k=1), [np.ones(6), np.eye(6)[-1]])
    K = invlq.nash_equilibrium(invlq.Game(plant, [1, 1], 1)).K
    with pytest.warns(DataWarning, match="many short runs.*design_experiment"):
        invlq.solve_model_free(simulate(plant, K), None, K)
    assert error_of(invlq.solve_model_free(invlq.design_experiment(plant, K), None, K), plant) < 1e-5
    turns = [[Recording(run.t, run.x, [run.u[i]]) for run in invlq.design_experiment(plant, K, [i])] for i in range(2)]
    assert error_of(invlq.solve_distributed(turns, None, K), plant) < 1e-5


def test_late_states_are_not_put_down_to_the_hold_flag():
    assert list(diagnose(faulty(late=[1.5, 1.5, 0, 0, 0, 0], noise=0.002)).faults) == ["delay"]


def test_one_late_state_is_named():
    case = examples.random_game(4, 1, seed=2)
    run = simulate(case.plant, case.K, 30, 0.02, noise=0.002)
    x = np.column_stack([run.x[2:, :3], run.x[:-2, 3]])
    log = Recording(run.t[2:], x, [run.u[0][2:]], probe=[run.probe[0][2:]])
    assert "has x[3] 2 sample(s) late" in diagnose(log).faults["delay"]


@pytest.mark.parametrize("seed", [2, 12])
def test_offset_is_found_though_its_channel_is_unclear(seed):
    case = examples.random_game(2 + seed % 3, 1, seed)
    run = simulate(case.plant, case.K, 30, 0.02, noise=0.05, seed=seed)
    run.x[:, 0] += 0.1 * run.x[:, 0].std()
    assert list(diagnose(run).faults) == ["offset"]


def test_glitch_is_placed_and_is_not_taken_for_noise():
    run = simulate(CART.plant, CART.K, 30, 0.02, noise=0.002)
    noise = 0.002 * run.x.std(axis=0)
    run.x[500, 0] += 0.1
    with pytest.warns(DataWarning, match=r"jump of .* in x\[0\] at t = (9\.98|10)"):
        assert invlq.identify_plant(run).identification.sensor_noise == pytest.approx(noise, rel=0.3)
