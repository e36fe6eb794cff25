"""What a log cannot show is stated in a note, with what is at stake. Honest logs get no warning for it."""

import re
import warnings
from contextlib import suppress

import numpy as np
import pytest
import scipy.linalg as la
from scipy.signal import cont2discrete

import invlq
from invlq import Plant, Recording, bootstrap_costs, diagnose, estimate_gains, infer_costs, simulate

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


def test_held_inputs_with_a_continuous_cost_name_the_other_reading():
    run = simulate(SAMPLED, [K], 30, noise=1e-4)
    log = Recording(run.t, run.x, run.u, hold=True, probe=run.probe)
    for result in (bootstrap_costs(log, resamples=20), infer_costs(log, SPRING)):
        (note,) = notes_on("discrete=True", result)
        assert result.Q_high[0][0, 0] < 0.95 * WEIGHTS[0] and note in str(result)
        assert numbers_after("to about", note) == pytest.approx(WEIGHTS, rel=0.01)

    for options in ({"discrete": True}, {"plant": SAMPLED}):
        result = bootstrap_costs(log, resamples=20, **options)
        assert not result.notes and result.solution.Q[0].diagonal() == pytest.approx(WEIGHTS, rel=0.01)
    assert not bootstrap_costs(simulate(SPRING, [K], 30, noise=1e-4), resamples=20).notes


def test_held_inputs_that_only_the_diagnosis_finds_get_the_note_too():
    """With a given plant a wrong flag harms no estimate, so nothing else would speak of it."""
    run = simulate(SAMPLED, [K], 30, noise=1e-4)
    undeclared = Recording(run.t, run.x, run.u, probe=run.probe)
    (note,) = notes_on("discrete=True", bootstrap_costs(undeclared, plant=SPRING, resamples=20))
    assert numbers_after("to about", note) == pytest.approx(WEIGHTS, rel=0.01)
    with pytest.raises(invlq.InputError, match="Give the sampled plant"):
        bootstrap_costs(undeclared, plant=SPRING, discrete=True)


def release(noise, seed=0, late=0, is_seen=False, rows=300):
    """The states are so many rows late. The controller may see the logged noise."""
    errors = noise * np.random.default_rng(seed).normal(size=(rows + late, 2))
    x, states, inputs = np.array([1.0, 0.5]), [], []
    for error in errors:
        states.append(x + error)
        inputs.append(-K @ (x + is_seen * error))
        x = A @ x + B @ inputs[-1]
    return Recording(STEP * np.arange(rows), states[:rows], [inputs[late:]], discrete=True)


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_a_skew_that_a_release_cannot_show_is_stated_with_its_size(noise):
    """With the states a row late, the gain K (A − BK) fits exactly. A row later still, it is K (A − BK)²."""
    found = estimate_gains(release(noise, late=1))
    assert found.K[0] == pytest.approx(K @ (A - B @ K), rel=0.01)
    (note,) = notes_on("same instant", found)
    assert numbers_after("to", note) == pytest.approx(K[0], rel=0.01)
    stated = float(re.search(r"([\d.]+)%", note)[1]) / 100
    assert 0.99 < stated / (np.abs(found.K[0] - K).max() / np.abs(found.K[0]).max()) < 2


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
def test_half_a_row_of_skew_is_right_or_stated_or_warned_of(logs):
    """It can be corrected as a whole row, or pass for feedforward."""
    for seed in range(logs):
        log = tracked_by_a_slow_logger([3e-3, 3e-4][seed % 2], seed)
        with warnings.catch_warnings(record=True, action="always") as caught, suppress(invlq.ExcitationError):
            found = estimate_gains(log, correct=True)
            stated = re.findall(r"([\d.]+)%", " ".join(notes_on("same instant", found))) or [1]
            assert caught or np.abs(found.K[0] - K).max() / np.abs(K).max() < 2 * float(stated[0]) / 100, seed


def test_the_note_reaches_the_costs_unless_the_gain_is_given(cart):
    log = simulate(cart.plant, cart.K, 8, probing=None, noise=1e-4)
    result = bootstrap_costs(log, plant=cart.plant, resamples=20)
    assert notes_on("same instant", result) == notes_on("same instant", result.gains) != []
    for given, estimated in ([cart.K[0], None], "u[1]"), ([None, cart.K[1]], "u[0]"):
        assert notes_on(f"that of {estimated}", bootstrap_costs(log, K=given, plant=cart.plant, resamples=20))


def test_a_log_that_rules_the_skew_out_gets_no_note():
    probed = simulate(SAMPLED, [K], 20, noise=0.01)
    shaken = simulate(SAMPLED, [K], 20, probing=None, disturbance=np.diag([0, 1]), noise=0.01)
    for log in (probed, shaken, release(1e-4, is_seen=True)):
        assert not notes_on("same instant", estimate_gains(log))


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
