"""With no option set, an interval holds the truth, or the call stops and asks."""

import re
import warnings

import numpy as np
import pytest
import scipy.linalg as la
from oracles import stepwise_probing
from scipy.signal import cont2discrete

import invlq
from invlq import (
    DataWarning,
    InputError,
    Plant,
    Recording,
    bootstrap_costs,
    diagnose,
    estimate_gains,
    infer_costs,
    simulate,
)

SPRING = Plant([[0, 1], [-4, -0.5]], [[0, 3]])
WEIGHTS, STEP = np.array([9.0, 2.0]), 0.02
A, B, *_ = cont2discrete((SPRING.A, SPRING.B[0], np.eye(2), 0), STEP)
SAMPLED = Plant(A, [B], dt=STEP)
X = la.solve_discrete_are(A, B, np.diag(WEIGHTS), 1)
K = la.solve(1 + B.T @ X @ B, B.T @ X @ A)


def notes_on(words, result):
    return [note for note in result.notes if words in note]


def numbers_after(words, note):
    return [float(each) for each in re.search(rf"{words} \((.*?)\)", note)[1].split(",")]


def covers(result, weights, margin=0.0):
    slack = margin * max(weights)
    return np.all((result.Q_low[0].diagonal() - slack <= weights) & (weights <= result.Q_high[0].diagonal() + slack))


def probed(hold=True, noise=1e-4):
    run = simulate(SAMPLED, [K], 20, noise=noise)
    return Recording(run.t, run.x, run.u, hold=hold, probe=run.probe)


ROUTES = {
    "identified": lambda log, **options: bootstrap_costs(log, resamples=20, **options),
    "given": lambda log, **options: bootstrap_costs(log, plant=SPRING, resamples=20, **options),
    "inferred": lambda log, **options: infer_costs(log, SPRING, **options),
}


@pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
def test_held_inputs_get_the_question_with_the_weights_both_ways(route):
    log = probed()
    with pytest.raises(InputError, match="discrete=False for lqr, or discrete=True for dlqr") as caught:
        route(log)
    by_lqr, by_dlqr = route(log, discrete=False), route(log, discrete=True)
    assert numbers_after("Q is", str(caught.value)) == pytest.approx(by_lqr.solution.Q[0].diagonal(), rel=0.01)
    assert numbers_after("and", str(caught.value)) == pytest.approx(WEIGHTS, rel=0.01)
    assert by_dlqr.solution.plant.dt == STEP and by_dlqr.solution.Q[0].diagonal() == pytest.approx(WEIGHTS, rel=0.01)
    assert not covers(by_lqr, WEIGHTS) and not by_lqr.notes and not by_dlqr.notes


def test_a_sampled_plant_or_a_marked_recording_is_an_answer_and_smooth_inputs_need_none():
    assert covers(bootstrap_costs(probed(), plant=SAMPLED, resamples=20), WEIGHTS, 0.001)
    assert covers(bootstrap_costs(simulate(SAMPLED, [K], 20), plant=SPRING, resamples=20), WEIGHTS, 0.001)
    assert not bootstrap_costs(simulate(SPRING, [K], 20, noise=1e-4), resamples=20).notes
    with pytest.raises(InputError, match="contradicts the plant"):
        bootstrap_costs(probed(), plant=SAMPLED, discrete=False)


def test_designs_that_nearly_agree_are_both_covered():
    fast = Plant(np.exp(-0.002), [1 - np.exp(-0.002)], dt=0.002)
    run = simulate(fast, invlq.nash_equilibrium(invlq.Game(fast, [3], 1)).K, 4)
    result = bootstrap_costs(Recording(run.t, run.x, run.u, hold=True, probe=run.probe), plant=Plant(-1, [1]))
    assert covers(result, [3], 1e-6) and 1e-3 < 1 - result.solution.Q[0].item() / 3 < 0.01


def test_the_question_converts_a_discount():
    with pytest.raises(InputError, match=f"per step, and yours is then {0.9**STEP:.10g}"):
        bootstrap_costs(probed(), plant=SPRING, discount=0.9)


@pytest.mark.parametrize("correct", [None, True])
def test_kinks_that_were_not_declared_stop_the_call(correct, cart):
    t, x, u, w = stepwise_probing(cart.plant, cart.K)
    for call in bootstrap_costs, invlq.identify_plant:
        with pytest.raises(InputError, match="held inputs.*hold=True.*continuous feedback.*Euler steps"):
            call(Recording(t, x, u, probe=w), correct=correct)
    assert estimate_gains(Recording(t, x, u, probe=w), correct=correct).K[0] == pytest.approx(cart.K[0])


def test_with_a_given_plant_kinks_raise_only_the_question_of_the_design():
    with pytest.raises(InputError, match="continuous feedback.*Euler steps.*hold=True.*lqr.*dlqr"):
        bootstrap_costs(probed(hold=False), plant=SPRING)
    assert covers(bootstrap_costs(probed(hold=False), plant=SPRING, discrete=True, resamples=20), WEIGHTS, 0.001)


def with_fault(kind):
    log = probed(noise=1e-3)
    t, x, (u,), (w,) = log.t, log.x, log.u, log.probe
    if kind == "delay":
        t, x, u, w = t[1:], x[:-1], u[1:], w[1:]
    if kind == "offset":
        x, u = x + [0.05, 0], u + 0.2
    return Recording(t, x, [u], probe=[w], discrete=True)


def relative_error(found, true):
    return np.abs(found - true).max() / np.abs(true).max()


CORRECTING = {
    "bootstrap_costs": lambda log, **options: relative_error(
        bootstrap_costs(log, resamples=20, **options).solution.Q[0].diagonal(), WEIGHTS
    ),
    "estimate_gains": lambda log, **options: relative_error(estimate_gains(log, **options).K[0], K),
    "identify_plant": lambda log, **options: relative_error(invlq.identify_plant(log, **options).B[0], B),
    "with an order": lambda log, **options: relative_error(invlq.identify_plant(log, order=2, **options).B[0], B),
    "infer_costs": lambda log, **options: relative_error(infer_costs(log, SAMPLED, **options).gains.K[0], K),
}


@pytest.mark.parametrize(
    ("name", "kind"), [*((name, "offset") for name in CORRECTING), *((name, "delay") for name in list(CORRECTING)[:3])]
)
def test_a_confirmed_fault_is_corrected_by_default_with_a_warning_at_the_callers_line(name, kind):
    error_of, log = CORRECTING[name], with_fault(kind)
    with pytest.warns(DataWarning, match=f"^Corrected: .*{kind}.*correct=True") as caught:
        by_default = error_of(log)
    assert [each.filename for each in caught] == [__file__]
    assert by_default == pytest.approx(error_of(log, correct=True)) and by_default < 0.005
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert error_of(log, correct=False) > 1.5 * by_default
    assert caught and not any("Corrected" in str(each.message) for each in caught)


def test_an_operating_point_leaves_the_delay_to_be_corrected():
    log = with_fault("delay")
    shifted = Recording(log.t, log.x + [0.3, 0], [log.u[0] + 0.2], probe=log.probe, discrete=True)
    with pytest.warns(DataWarning, match="Corrected.*delay"):
        found = estimate_gains(shifted, operating_point=[0.3, 0])
    assert found.K[0] == pytest.approx(K, rel=0.01) and found.offset[0] == pytest.approx(0.2, abs=0.01)


def release(noise, seed=0, late=0, is_seen=False, rows=300):
    """The states are so many rows late. The controller may see the logged noise."""
    errors = noise * np.random.default_rng(seed).normal(size=(rows + late, 2))
    x, states, inputs = np.array([1.0, 0.5]), [], []
    for error in errors:
        states.append(x + error)
        inputs.append(-K @ (x + is_seen * error))
        x = A @ x + B @ inputs[-1]
    return Recording(STEP * np.arange(rows), states[:rows], [inputs[late:]], discrete=True)


@pytest.mark.filterwarnings("ignore:The log contradicts the given plant")
@pytest.mark.parametrize("noise", [0, 1e-4])
def test_a_skew_that_a_release_cannot_show_is_within_the_error_bars(noise):
    """With the states a row late, the gain K (A − BK) fits exactly. A row later still, it is K (A − BK)²."""
    log = release(noise, late=1)
    found = estimate_gains(log)
    assert found.K[0] == pytest.approx(K @ (A - B @ K), rel=0.01)
    assert np.all(np.abs(found.K[0] - K) < 1.1 * found.standard_error[0])
    (note,) = notes_on("same instant", found)
    stated = float(re.search(r"([\d.]+)%", note)[1]) / 100
    assert 0.99 < stated / (np.abs(found.K[0] - K).max() / np.abs(found.K[0]).max()) < 2

    wide, tight = (bootstrap_costs(log, plant=SAMPLED, resamples=20, same_instant=known) for known in (False, True))
    assert covers(wide, WEIGHTS, 1e-3) and not covers(tight, WEIGHTS, 0.03) and not notes_on("same instant", tight)
    assert np.max(tight.Q_high[0] - tight.Q_low[0]) < 0.1


@pytest.mark.filterwarnings("ignore:The log contradicts the given plant")
def test_a_skew_of_one_player_is_covered_for_both(cart):
    run = simulate(cart.plant, cart.K, 8, 0.05, probing=None)
    result = bootstrap_costs(Recording(run.t[1:], run.x[1:], [run.u[0][:-1], run.u[1][1:]]), plant=cart.plant)
    assert np.all((np.subtract(result.Q_low, 1e-6) <= cart.game.Q) & (np.add(result.Q_high, 1e-6) >= cart.game.Q))


def tracked_by_a_slow_logger(noise, seed):
    """The states are logged half a row before the controller reads them."""
    rng = np.random.default_rng(seed)
    A_half, B_half, *_ = cont2discrete((SPRING.A, SPRING.B[0], np.eye(2), 0), STEP / 2)
    r = np.outer(np.sin(np.outer(np.arange(1500), rng.uniform(0.01, 0.08, 5)) + rng.uniform(0, 6, 5)).sum(1), [1, 0])
    x, halfway, inputs = np.zeros(2), [], []
    for goal in r:
        inputs.append(K @ (goal - x))
        halfway.append(A_half @ x + B_half @ inputs[-1])
        x = A @ x + B @ inputs[-1]
    states = rng.normal(halfway, noise * np.std(halfway, axis=0))
    return Recording(STEP * np.arange(1499), states[:-1], [inputs[1:]], hold=True, reference=r[1:])


@pytest.mark.parametrize("logs", [2, pytest.param(30, marks=pytest.mark.long)])
def test_half_a_row_of_skew_is_within_the_error_bars(logs):
    """It can be corrected as a whole row, or pass for feedforward."""
    for seed in range(logs):
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            found = estimate_gains(tracked_by_a_slow_logger([3e-3, 3e-4][seed % 2], seed), instruments=True)
        assert np.all(np.abs(found.K[0] - K) < 2 * found.standard_error[0]), seed


def test_the_note_reaches_the_costs_unless_the_gain_is_given(cart):
    log = simulate(cart.plant, cart.K, 8, probing=None, noise=1e-4)
    result = bootstrap_costs(log, plant=cart.plant, resamples=20)
    assert notes_on("same instant", result) == notes_on("same instant", result.gains) != []
    for given, estimated in ([cart.K[0], None], "u[1]"), ([None, cart.K[1]], "u[0]"):
        assert notes_on(f"that of {estimated}", bootstrap_costs(log, K=given, plant=cart.plant, resamples=20))


def test_a_log_that_rules_the_skew_out_stays_tight():
    shaken = simulate(SAMPLED, [K], 20, probing=None, disturbance=np.diag([0, 1]), noise=0.01)
    for log in (probed(noise=0.01), shaken, release(1e-4, is_seen=True)):
        found = estimate_gains(log)
        assert not notes_on("same instant", found)
        assert np.array_equal(found.standard_error, estimate_gains(log, same_instant=True).standard_error)


def test_the_bias_of_sensor_noise_is_within_the_error_bars():
    log = simulate(SAMPLED, [K], 100, noise=0.2)
    plain, instrumented = estimate_gains(log), estimate_gains(log, instruments=True)
    error = np.abs(plain.K[0] - K)
    assert np.any(error > 5 * instrumented.standard_error[0]) and np.all(error < 2 * plain.standard_error[0])
    assert notes_on("instruments=True", plain) and not notes_on("instruments=True", instrumented)


def twin_springs(start, noise, is_seen=False, gain=None):
    """The free response of two like springs. The input acts on both, and the controller may see the logged noise."""
    plant = Plant(la.block_diag(A, A), [np.vstack([B, B])], dt=STEP)
    gain = np.hstack([K, K]) / 2 if gain is None else gain
    errors = np.random.default_rng(0).normal(size=(500, 4)) * noise
    x, states, inputs = np.array(start, dtype=float), [], []
    for error in errors:
        states.append(x + error)
        inputs.append(-gain @ (x + is_seen * error))
        x = plant.A @ x + plant.B[0] @ inputs[-1]
    return Recording(STEP * np.arange(500), states, [inputs], discrete=True), gain


@pytest.mark.parametrize("instruments", [False, True])
@pytest.mark.parametrize("noise", [1e-3, [1e-2, 1e-2, 1e-5, 1e-5], [1e-3, 1e-3, 0, 0]])
def test_a_gain_that_only_noise_separates_from_others_has_no_error_bar(noise, instruments):
    """From the same start the springs move alike, so the log shows only the sum of their gains."""
    found = estimate_gains(twin_springs([1, 0, 1, 0], noise)[0], instruments=instruments)
    assert np.isinf(found.standard_error[0]).all() and notes_on("only follows the others", found)


def test_other_starts_or_noise_that_the_controller_saw_determine_that_gain():
    from_other_starts = twin_springs([1, 0, 0, 1], 1e-4, gain=np.hstack([K, 0 * K]))
    for log, gain in from_other_starts, twin_springs([1, 0, 1, 0], 1e-3, is_seen=True):
        found = estimate_gains(log, same_instant=True)
        assert found.K[0] == pytest.approx(gain, abs=0.02) and found.standard_error[0].max() < 0.02


def test_an_output_at_rest_under_noise_leaves_the_weights_without_bounds():
    plant = Plant([[0, 1, 1], [-2, -0.5, 0.5], [0, 0, -1]], [[0, 1, 0]])
    gain = plant.B[0].T @ la.solve_continuous_are(plant.A, plant.B[0], np.diag([5, 0.5, 1]), 1)
    run = simulate(plant, [gain], 20, x0=[1, 0, 0])
    log = Recording(run.t, np.random.default_rng(0).normal(run.x, [1e-5, 1e-5, 1e-2]), run.u, probe=run.probe)
    assert notes_on("y[2] of player 1", estimate_gains(log))
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the fitted gain is far from any optimum
        assert covers(bootstrap_costs(log, plant=plant, resamples=20), [5, 0.5, 1])


@pytest.mark.parametrize("logs", [15, pytest.param(300, marks=pytest.mark.long)])
def test_a_lag_that_only_lowers_the_noise_is_no_delay(logs):
    pendulum = Plant([[0, 1], [10, -0.1]], [[0, 3]])
    gain = pendulum.B[0].T @ la.solve_continuous_are(pendulum.A, pendulum.B[0], np.diag([10, 1]), 1)
    for seed in range(logs):
        log = simulate(pendulum, [gain], 4, 0.01, x0=[1, 0], probing=None, hold=True, noise=5e-4, seed=seed)
        assert estimate_gains(log, correct=True).K[0] == pytest.approx(gain, rel=0.01), seed


def test_a_jump_is_found_in_a_discrete_log_and_disturbances_are_none():
    run = simulate(SAMPLED, [K], 20, disturbance=np.diag([0, 0.01]), noise=0.003)
    assert not diagnose(run).faults
    x = run.x.copy()
    x[500, 0] += 3 * x[:, 0].std()
    glitched = Recording(run.t, x, run.u, probe=run.probe, discrete=True)
    assert re.search(r"jump of \S+ in x\[0\] at t = (9.98|10)", diagnose(glitched).faults["unexplained"])
    with pytest.warns(invlq.DataWarning, match="jump"):
        invlq.identify_plant(glitched)
