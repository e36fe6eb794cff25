"""Costs and plants from partial logs."""

import numpy as np
import pytest
import scipy.linalg as la
from oracles import assert_all_close
from scipy.stats import multivariate_normal

import invlq
from invlq import (
    DataWarning,
    ExcitationError,
    Game,
    InputError,
    Plant,
    Recording,
    examples,
    identify_plant,
    infer_costs,
    simulate,
)
from invlq._estimation.even_log import EvenLog
from invlq._estimation.kalman import recursion
from invlq._estimation.likelihood import ClosedLoop

MASSES = examples.two_masses()
OWN_MASS = [Q > 0 for Q in MASSES.game.Q]
POSITIONS, FORCES = np.eye(4)[:2], np.diag([0, 0, 1.0, 1.0])


def natural(case=MASSES, seed=0, duration=800, **options):
    run = simulate(
        case.plant, case.K, duration, 0.1, probing=None, noise=0.02, disturbance=FORCES, seed=seed, **options
    )
    return Recording(run.t, run.x[:, :2], hold=run.hold)


def releases(case=MASSES, seed=0, H=POSITIONS, inputs=False, **options):
    rng, logs = np.random.default_rng(seed), []
    for _ in range(6):
        run = simulate(case.plant, case.K, 6, 0.05, probing=None, seed=rng, **options)
        u = [rng.normal(u_i, 0.01 * (not run.hold) + 1e-6) for u_i in run.u] if inputs else None
        logs.append(Recording(run.t, rng.normal(run.x @ H.T, 0.005), u, run.hold))
    return logs


def assert_covers(result, Q, width):
    """The truth lies within twice the interval, which is narrow."""
    for found, low, high, true in zip(result.solution.Q, result.Q_low, result.Q_high, Q):
        assert np.all(np.abs(found - true) <= high - low + 1e-9) and np.all(high - low <= width * np.abs(true).max())


def test_long_run_under_disturbances():
    log = natural(duration=2400)
    result = infer_costs(log, MASSES.plant, OWN_MASS, sensors=POSITIONS)
    assert_covers(result, MASSES.game.Q, 0.6)
    assert result.degrees_of_freedom == 4 and result.p_value > 0.01
    assert result.sensor_noise == pytest.approx(0.02 * log.x.std(axis=0), rel=0.1)
    assert result.disturbance == pytest.approx(FORCES, abs=0.1)


def test_likelihood_is_that_of_the_whole_log():
    """Against the Gaussian density of all samples at once, with the filter's steady spread at the start."""
    plant, rng = Plant([[0.9, 0.2], [0, 0.7]], [[0, 1]], dt=1), np.random.default_rng(0)
    z, H, A = rng.normal(size=(30, 1)), np.array([[1.0, 0]]), plant.closed_loop([[0.1, 0.2]])
    model = ClosedLoop(EvenLog([Recording(range(30), z, discrete=True)]), plant, H, [None], False, [np.eye(2)])
    seen = np.vstack([H @ np.linalg.matrix_power(A, k) for k in range(30)])
    pushes = np.hstack([np.vstack([np.zeros((k, 2)), seen[:-k]]) for k in range(1, 30)])
    spread = (
        seen @ la.solve_discrete_are(A.T, H.T, 0.3 * np.eye(2), 0.5) @ seen.T
        + 0.3 * pushes @ pushes.T
        + 0.5 * np.eye(30)
    )
    start = la.solve(seen.T @ la.solve(spread, seen), seen.T @ la.solve(spread, z))
    density = multivariate_normal((seen @ start).ravel(), spread).logpdf(z.ravel())
    assert model(np.array([0.1, 0.2, 0.5, 0.3])).misfit == pytest.approx(-density - 15 * np.log(2 * np.pi))


@pytest.mark.parametrize("inputs", [False, True])
@pytest.mark.parametrize("hold", [False, True])
def test_short_trials(hold, inputs):
    result = infer_costs(releases(hold=hold, inputs=inputs), MASSES.plant, OWN_MASS, sensors=POSITIONS, discrete=False)
    assert_covers(result, MASSES.game.Q, 0.06)


@pytest.mark.parametrize("hold", [False, True])
def test_logged_probing_is_used(hold):
    run = simulate(MASSES.plant, MASSES.K, 60, 0.05, hold=hold, noise=0.01)
    log = Recording(
        run.t,
        run.x[:, :2],
        [u + 1e-3 * np.random.default_rng(i).normal(size=u.shape) for i, u in enumerate(run.u)],
        hold,
        probe=run.probe,
    )
    assert_covers(
        infer_costs(log, MASSES.plant, OWN_MASS, sensors=POSITIONS, K=[MASSES.K[0], None], discrete=False),
        MASSES.game.Q,
        0.05,
    )


def lqr_spring():
    """A plant, and its lqr gain for the weights 8 and 1."""
    plant = Plant([[0, 1], [-1, -0.3]], [[0, 1]])
    return plant, plant.B[0].T @ la.solve_continuous_are(plant.A, plant.B[0], np.diag([8, 1]), 1)


def spring_log(hold, input_noise=0.0):
    """Free responses as arrays, which do not say whether the inputs were held."""
    plant, K = lqr_spring()
    rng = np.random.default_rng(0)
    runs = [simulate(plant, [K], 5, 0.05, probing=None, hold=hold, seed=rng) for _ in range(4)]
    return plant, [(run.t, rng.normal(run.x, 0.01), [rng.normal(run.u[0], input_noise)]) for run in runs]


@pytest.mark.parametrize("input_noise", [0.0, 0.01])
def test_undeclared_held_inputs_are_asked_about_and_the_answer_works(input_noise):
    plant, runs = spring_log(hold=True, input_noise=input_noise)
    with pytest.raises(InputError, match="held inputs.*hold=True.*stepwise probing.*Euler steps"):
        infer_costs([Recording(*run) for run in runs], plant, discrete=False)
    declared = infer_costs([Recording(*run, hold=True) for run in runs], plant, discrete=False)
    assert declared.solution.Q[0] == pytest.approx(np.diag([8, 1]), rel=0.03)


@pytest.mark.long
def test_kinks_are_left_alone_on_request_and_another_fault_is_not_called_kinks():
    plant, runs = spring_log(hold=True)
    with pytest.warns(DataWarning, match="not white|offset"):
        left_alone = infer_costs([Recording(*run) for run in runs], plant, correct=False)
    assert left_alone.solution.Q[0][0, 0] > 8.5
    plant, runs = spring_log(hold=False, input_noise=0.01)
    with pytest.warns(DataWarning) as caught:
        infer_costs([Recording(t[:-1], x[:-1], [u[1:]]) for t, x, (u,) in runs], plant)
    assert any("not white" in str(each.message) for each in caught)


@pytest.mark.long
def test_kinks_that_do_not_move_the_gains_still_raise_the_question_of_design():
    plant, K = lqr_spring()
    run = simulate(plant, [K], 20, 0.05, hold=True)
    rng = np.random.default_rng(1)
    log = Recording(run.t, rng.normal(run.x, 0.01), [rng.normal(run.u[0], 0.03)], probe=run.probe)
    with pytest.warns(DataWarning, match="not white"), pytest.raises(InputError, match="kinks.*lqr.*dlqr"):
        infer_costs(log, plant)


def test_other_units_give_the_same_costs():
    d, old, logs = np.array([1e-3, 1, 1e2, 1e-2]), MASSES.plant, releases()
    plant = Plant(old.A * d / d[:, None], [B / d[:, None] * 1e3 for B in old.B])
    there = infer_costs([Recording(log.t, log.x / d[:2]) for log in logs], plant, OWN_MASS, sensors=POSITIONS)
    assert_all_close(
        [Q / np.outer(d, d) * 1e6 for Q in there.solution.Q],
        infer_costs(logs, old, OWN_MASS, sensors=POSITIONS).solution.Q,
        5e-3,
    )


@pytest.mark.parametrize("dt", [None, 0.05])
def test_output_feedback_on_average_under_a_discount(dt):
    old, e = MASSES.plant, np.eye(4)
    A, B = (old.A, old.B) if dt is None else (e + dt * old.A, [dt * B for B in old.B])
    game = Game(Plant(A, B, [e[::2], e[1::2]], dt), MASSES.game.Q, 1, discount=0.99, covariance=FORCES)
    case = examples.Example(game.plant, invlq.nash_equilibrium(game).K)
    result = infer_costs(
        releases(case), game.plant, "output diagonal", sensors=POSITIONS, discount=0.99, covariance=FORCES
    )
    assert_covers(result, game.Q, 0.06)
    assert result.degrees_of_freedom == 0 and np.isnan(result.p_value) and "no evidence" in repr(result)


def test_wrong_structure_is_caught_by_both_routes():
    case = examples.two_masses(coupling=10)
    with pytest.warns(DataWarning, match="contradicts the assumed structure"):
        assert infer_costs(natural(case), case.plant, OWN_MASS, sensors=POSITIONS).p_value < 1e-4
    with pytest.warns(DataWarning) as caught:
        result = invlq.bootstrap_costs(simulate(case.plant, case.K, noise=0.01), None, OWN_MASS, resamples=20)
    assert result.p_value < 1e-4 and result.degrees_of_freedom == 4 and "structure" in str(caught[-1].message)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::invlq.DataWarning")
@pytest.mark.parametrize("route", ["infer", "bootstrap"])
def test_right_structure_is_seldom_rejected(route):
    def p_value(seed):
        if route == "infer":
            return infer_costs(releases(seed=seed), MASSES.plant, OWN_MASS, sensors=POSITIONS).p_value
        log = simulate(MASSES.plant, MASSES.K, 30, 0.02, noise=0.02, seed=seed)
        return invlq.bootstrap_costs(log, None, OWN_MASS, resamples=20).p_value

    p = np.array([p_value(seed) for seed in range(20)])
    assert np.sum(p < 0.05) <= 3 and 0.3 < p.mean() < 0.9


def test_parallel_players_need_their_inputs_logged(cart):
    with pytest.raises(ExcitationError, match="parallel.*Log the inputs"):
        infer_costs(releases(cart, H=np.eye(2)[:1]), cart.plant, sensors=[1, 0])
    assert_covers(
        infer_costs(releases(cart, H=np.eye(2)[:1], inputs=True), cart.plant, sensors=[1, 0]), cart.game.Q, 0.3
    )


def test_plant_without_a_regulator_is_not_blamed_on_the_sensors(cart):
    unreachable = Plant([[0, 0], [1, -1]], [[0, 1]])
    with pytest.warns(DataWarning, match="Check the plant"), pytest.raises(ExcitationError, match="not stabilize"):
        infer_costs(releases(cart, H=np.eye(2)), unreachable)


def test_unobserved_states_are_named():
    case = examples.Example(Plant(np.diag([-1, -2]), list(np.eye(2)), list(np.eye(2))), [1, 1])
    with pytest.raises(ExcitationError, match=r"do not observe the states \[1\]"):
        infer_costs(releases(case, H=np.eye(2)[:1]), case.plant, "output", sensors=[1, 0])


@pytest.mark.long
def test_offset_and_coloured_errors_are_reported():
    log = natural()
    shifted = Recording(log.t, log.x + [0.1, 0])
    with pytest.warns(DataWarning) as caught:
        infer_costs(shifted, MASSES.plant, OWN_MASS, sensors=POSITIONS)
    assert "offset" in str(caught[0].message) and "z[0]" in str(caught[0].message)
    assert_covers(infer_costs(shifted, MASSES.plant, OWN_MASS, sensors=POSITIONS, correct=True), MASSES.game.Q, 1.2)
    humming = Recording(log.t, log.x + 0.01 * np.sin(15 * log.t)[:, None])
    with pytest.warns(DataWarning) as caught:
        infer_costs(humming, MASSES.plant, OWN_MASS, sensors=POSITIONS)
    assert "not white" in str(caught[0].message)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "pass sensors=H"),
        ({"sensors": np.eye(4)}, "sensors has shape"),
        ({"sensors": POSITIONS, "K": MASSES.K}, "nothing to infer"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(InputError, match=message):
        infer_costs(natural(duration=5), MASSES.plant, **options)


def two_outputs(run):
    return Recording(run.t, run.x[:, :2], run.u, run.hold, probe=run.probe, discrete=run.discrete)


def outputs_log(plant, hold, noise=0.01):
    return two_outputs(simulate(plant, MASSES.K, 150, 0.05, hold=hold, noise=noise))


def response(plant, H):
    return H @ la.solve(np.exp(0.1j) * np.eye(plant.n_states) - plant.A, np.hstack(plant.B))


@pytest.mark.parametrize(("hold", "dt"), [(False, None), (True, None), (True, 0.05)])
def test_plant_from_outputs_alone(hold, dt, tmp_path):
    true = (
        MASSES.plant if dt is None else Plant(np.eye(4) + dt * MASSES.plant.A, [dt * B for B in MASSES.plant.B], dt=dt)
    )
    plant = identify_plant(outputs_log(true, hold), [[1, 0], [0, 1]], order="auto")
    assert (plant.n_states, plant.dt) == (4, dt) and "basis is arbitrary" in repr(plant)
    assert response(plant, np.vstack(plant.C)) == pytest.approx(response(true, POSITIONS), rel=0.01, abs=1e-3)
    invlq.save(tmp_path / "plant.json", plant)
    assert repr(invlq.load(tmp_path / "plant.json")) == repr(plant)


def test_given_order_is_used_and_doubted():
    log = outputs_log(MASSES.plant, hold=True)
    with pytest.warns(DataWarning) as caught:
        assert identify_plant(log, order=2).n_states == 2
    assert "shows 4 states, not 2" in str(caught[0].message)
    with pytest.raises(InputError, match="probing must be logged"):
        identify_plant(Recording(log.t, log.x, log.u), order=4)


@pytest.mark.long
def test_unclear_order_gets_a_warning():
    log, rng = outputs_log(MASSES.plant, hold=True, noise=1), np.random.default_rng(0)
    noisy = Recording(log.t, log.x, [rng.normal(u, 0.5) for u in log.u], True, probe=log.probe)
    with pytest.warns(DataWarning) as caught:
        identify_plant(noisy, order="auto")
    assert "order is unclear" in str(caught[0].message)


@pytest.mark.long
def test_uneven_samples_are_interpolated_with_a_warning():
    rng, logs = np.random.default_rng(0), []
    for _ in range(6):
        t = 0.02 * (np.arange(300) + rng.uniform(-0.1, 0.1, 300))
        run = simulate(MASSES.plant, MASSES.K, t=t, probing=None, seed=rng)
        logs.append(Recording(run.t, rng.normal(run.x[:, :2], 0.01)))
    with pytest.warns(DataWarning) as caught:
        result = infer_costs(logs, MASSES.plant, OWN_MASS, sensors=POSITIONS)
    assert "unevenly spaced" in str(caught[0].message)
    assert_all_close(result.solution.Q, MASSES.game.Q, 0.1)


def test_gains_whose_errors_are_as_large_as_themselves_are_refused():
    case = examples.random_game(3, 2, seed=3)
    run = simulate(case.plant, case.K, 100, 0.1, probing=None, noise=0.02, disturbance=1, seed=3)
    with pytest.raises(ExcitationError, match="does not determine the gains"):
        infer_costs(Recording(run.t, run.x[:, :2]), case.plant, sensors=np.eye(3)[:2])


def test_adjusted_gains_have_the_weights_in_the_middle_of_the_intervals():
    """At a low level the intervals are too short to lean."""
    result = infer_costs(natural(duration=300), MASSES.plant, OWN_MASS, sensors=POSITIONS, level=0.1)
    assert_all_close(np.add(result.Q_low, result.Q_high) / 2, result.solution.Q, 0.01)


def test_noisy_sensor_does_not_spoil_a_good_one():
    run = simulate(MASSES.plant, MASSES.K, 60, 0.05, hold=True, noise=0.001, seed=3)
    z = run.x[:, :2] + np.random.default_rng(3).normal(size=(len(run.t), 2)) * [0, 0.1 * run.x[:, 1].std()]
    plant = identify_plant(Recording(run.t, z, run.u, True, probe=run.probe), order=4)
    found, true = (sorted(la.eigvals(each.A), key=np.imag) for each in (plant, MASSES.plant))
    assert found == pytest.approx(true, abs=7e-5)


@pytest.mark.parametrize("size", [0.001, pytest.param(0.01, marks=pytest.mark.long)])
def test_faint_hum_adds_no_states(size):
    run = simulate(MASSES.plant, MASSES.K, 100, 0.05, hold=True)
    z = run.x[:, :2] + size * np.sin(np.outer(run.t, [2, 3.1]))
    with pytest.warns(DataWarning) as caught:
        assert identify_plant(Recording(run.t, z, run.u, True, probe=run.probe), order="auto").n_states == 4
    assert "order is unclear" in str(caught[0].message) and len(caught) == 1 + (size > 0.001)


@pytest.mark.parametrize(
    ("seed", "players", "options"),
    [
        pytest.param(2, 1, {"noise": 0.01}, id="the first estimate is unstable"),
        pytest.param(23, 2, {"noise": 0.1, "hold": True}, id="the fit runs up to the stability boundary"),
    ],
)
@pytest.mark.long
def test_order_that_disturbances_hide_gets_a_warning_and_no_crash(seed, players, options):
    case = examples.random_game(5, players, seed)
    run = simulate(case.plant, case.K, 40, 0.05, disturbance=0.02, seed=seed, **options)
    with pytest.warns(DataWarning) as caught:
        identify_plant(two_outputs(run), order=5)
    assert any("unexplained" in str(each.message) for each in caught)


def test_finely_sampled_outputs_are_fitted_on_fewer_rows_and_accurately(monkeypatch):
    case, rows = examples.random_game(3, 2, 27), []
    run = simulate(case.plant, case.K, 40, hold=True, noise=0.01, seed=27)
    monkeypatch.setattr("invlq._estimation.output_error.recursion", lambda A, w: rows.append(len(w)) or recursion(A, w))
    plant = identify_plant(two_outputs(run), order=3)
    found, true = (sorted(la.eigvals(each.A), key=lambda pole: (pole.imag, pole.real)) for each in (plant, case.plant))
    assert found == pytest.approx(true, abs=4e-4) and np.median(rows) < len(run.t) / 2


def test_likelihood_of_held_inputs_that_shake():
    """Against a Kalman filter of the closed loop, in which the shaking is both a disturbance and the input's noise."""
    plant, rng = Plant([[0.9, 0.2], [0, 0.7]], [[0, 1]], dt=1), np.random.default_rng(0)
    F, y, offsets = np.array([[0.1, 0.2]]), rng.normal(size=(200, 2)), np.array([0.3, -0.4])
    log = EvenLog([Recording(range(200), y[:, :1], [y[:, 1]], discrete=True)])
    model = ClosedLoop(log, plant, np.eye(2)[:1], [None], True, [np.eye(2)])
    found = model(np.concatenate([F[0], offsets, [0.5, 2], [0.3]]))

    A, B, H, noise = plant.closed_loop([F]), plant.B[0], np.vstack([[1, 0], -F]), np.diag([0.5, 2])
    cross, state = np.hstack([0 * B, 2 * B]), np.zeros(2)
    P = la.solve_discrete_are(A.T, H.T, 0.3 * np.eye(2) + 2 * B @ B.T, noise, s=cross)
    for sample in y - offsets:
        error = sample - H @ state
        state = A @ state + (A @ P @ H.T + cross) @ la.solve(H @ P @ H.T + noise, error)
    assert_all_close([found.errors[-1], found.covariance], [error, H @ P @ H.T + noise], 1e-9)
