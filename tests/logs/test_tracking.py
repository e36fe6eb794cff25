"""Logs of players who follow a reference, with the faults that real ones have."""

import re

import numpy as np
import pandas as pd
import pytest
import scipy.linalg as la
from oracles import assert_all_close, best_response, error_of
from scipy.integrate import solve_ivp

import invlq
from invlq import DataWarning, ExcitationError, Game, InputError, Plant, Recording, bootstrap_costs, diagnose, simulate

A, B, Q = np.array([[0, 1], [-2, -3.0]]), np.array([[0], [10.0]]), np.diag([9, 0.4])
ARM, STEP = Plant(A, [B]), 0.01
K = best_response(Game(ARM, [Q], 1), [[1, 1]], 0)
RATES, PHASES = np.array([0.4, 0.9, 1.7, 2.6, 4.1, 5.3]), np.array([0, 4, 1, 5, 2, 3])


def path(t):
    return 0.3 * np.array([np.sin(RATES * t + PHASES).sum(), RATES @ np.cos(RATES * t + PHASES)])


def tracked(reaction=0, feedforward=0.0, later=1.0, kicks=0.05, size=1.0, seed=0):
    """Forty seconds of a digital controller, stepped here and not by the library."""
    rng, t = np.random.default_rng(seed), STEP * np.arange(4000)
    r, flow = size * np.array([path(time) for time in t]), la.expm(STEP * np.block([[A, B], [np.zeros((1, 3))]]))[:2]
    x, u = np.vstack([r[0], np.zeros((len(t), 2))]), np.zeros(len(t))
    for k in range(len(t)):
        seen, ahead = max(k - reaction, 0), r[min(k + 20, len(t) - 1)]
        u[k] = feedforward * ahead @ [0.2, 0.3] - (later if t[k] >= 25 else 1) * K[0] @ (x[seen] - r[seen])
        x[k + 1] = flow @ np.append(x[k], u[k]) + [0, kicks * rng.normal()]
    return Recording(t, rng.normal(x[:-1], 2e-4), [u], hold=True, reference=r)


def late(log, u=0, r=0):
    rows = np.arange(10, len(log.t) - 10)
    return Recording(log.t[rows], log.x[rows], [log.u[0][rows - u]], log.hold, reference=log.reference[rows - r])


def weights(log, **options):
    by_lqr = {} if log.discrete else {"discrete": False}
    return bootstrap_costs(log, resamples=20, **by_lqr, **options).solution.Q[0].diagonal()


def test_simulation_follows_the_reference():
    run = simulate(ARM, [K], 3, x0=[1, 0], probing=None, reference=path)
    exact = solve_ivp(lambda t, x: A @ x - B @ K @ (x - path(t)), (0, 3), [1, 0], rtol=1e-11, atol=1e-12)
    assert run.x[-1] == pytest.approx(exact.y[:, -1], abs=1e-6) and not run.probe[0].any()
    assert run.u[0] == pytest.approx((run.reference - run.x) @ K.T)
    assert np.array_equal(simulate(ARM, [K], 3, x0=[1, 0], probing=None, reference=run.reference).x, run.x)


@pytest.mark.parametrize("kind", ["smooth", "held", "discrete"])
def test_reference_takes_the_place_of_probing(kind):
    plant = Plant(np.eye(2) + STEP * A, [STEP * B], dt=STEP) if kind == "discrete" else ARM
    gain = invlq.nash_equilibrium(Game(plant, [Q], 1)).K
    run = simulate(plant, gain, 40, probing=None, hold=kind == "held", noise=5e-4, reference=path)
    log = Recording(run.t, run.x, run.u, run.hold, discrete=run.discrete, reference=run.reference)
    assert weights(log) == pytest.approx([9, 0.4], rel=0.03)
    angle = Recording(run.t, run.x[:, :1], hold=run.hold, discrete=run.discrete, reference=run.reference)
    found = invlq.infer_costs(angle, plant, sensors=[1, 0], discrete=run.discrete)
    assert found.solution.Q[0] == pytest.approx(Q, rel=0.03)


def test_papers_method_and_realization_take_a_tracked_log():
    log = simulate(ARM, [K], 30, probing=None, reference=path)
    assert error_of(invlq.solve_model_free(log, None, [K]), ARM) < 1e-5
    rich = simulate(Plant(-np.eye(2), [np.eye(2)]), [np.eye(2)], 30).x
    log = simulate(ARM, [K], 30, probing=None, reference=rich)
    found = invlq.identify_plant(Recording(log.t, log.x, log.u, reference=log.reference), order=2)
    assert_all_close([found.A, *found.B], [A, B], 1e-2)


def test_disturbances_get_no_warning_when_the_plant_is_given():
    assert weights(tracked(), plant=ARM) == pytest.approx([9, 0.4], rel=0.01)


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (lambda: late(tracked(), u=1), "the states 1 sample.s. early, the reference 1 sample.s. early"),
        (lambda: late(tracked(size=0), u=1), "the states 1 sample.s. early"),
        (lambda: late(tracked(), u=-3), "the states 3 sample.s. late"),
        (lambda: late(tracked(), r=2), "the log has the reference 2 sample.s. late"),
        (lambda: late(tracked(kicks=0), u=1, r=-1), "1 sample.s. early, the reference 2 sample.s. early"),
        (lambda: tracked(feedforward=1), r"feedforward in u\[0\]"),
    ],
)
def test_fault_is_the_one_warning_and_is_corrected(log, message):
    log = log()
    with pytest.warns(DataWarning) as caught:
        invlq.estimate_gains(log, plant=ARM)
    assert len(caught) == 1 and re.search(message, str(caught[0].message))
    assert weights(log, plant=ARM, correct=True) == pytest.approx([9, 0.4], rel=0.01)


@pytest.mark.parametrize("size", [0, pytest.param(1, marks=pytest.mark.long)])
def test_late_player_is_told_from_a_late_logger(size):
    log = tracked(reaction=4, size=size)
    assert (
        "delay" not in diagnose(log, ARM).faults and "reaction" not in diagnose(late(tracked(size=size), 4), ARM).faults
    )
    with pytest.warns(DataWarning, match=r"u\[0\] by 0\.04.*costs leave it out"):
        assert weights(log, plant=ARM, correct=True) == pytest.approx([9, 0.4], rel=0.01)


def test_feedforward_and_drift_are_within_the_intervals():
    for log, kind in (tracked(feedforward=1), "feedforward"), (tracked(later=0.8), "drift"):
        with pytest.warns(DataWarning, match=kind):
            result = bootstrap_costs(log, plant=ARM, discrete=False, resamples=20)
        assert result.solution.Q[0] != pytest.approx(Q, rel=0.03)
        assert np.all((result.Q_low[0] <= 1.005 * Q) & (result.Q_high[0] >= 0.995 * Q))


def test_feedforward_that_little_but_noise_tells_from_feedback_is_warned_of():
    with pytest.warns(DataWarning, match="little but noise"):
        found = invlq.estimate_gains(noisy(tracked(feedforward=1, kicks=0.01), 0.03), correct=True)
    assert found.K[0] != pytest.approx(K, rel=0.1) and np.all(np.abs(found.K[0] - K) < 3 * found.standard_error[0])


def test_feedforward_without_disturbances_leaves_no_ends_or_is_refused():
    with pytest.warns(DataWarning, match="feedforward"):
        result = bootstrap_costs(tracked(feedforward=1, kicks=0), plant=ARM, discrete=False, resamples=20)
    assert np.isinf(result.Q_high[0].diagonal()).all() and np.isinf(result.gains.standard_error[0]).all()
    assert any("have no ends" in note for note in result.notes)
    with pytest.raises(ExcitationError, match="cannot tell that from its feedback"):
        invlq.estimate_gains(late(tracked(feedforward=1, kicks=0)), correct=True)


def test_drift_is_placed_and_sized():
    faults = diagnose(tracked(later=0.8), ARM).faults
    assert list(faults) == ["drift", "unexplained"]
    first, _, time, then, _ = map(float, re.findall(r"(?<![\[\d])\d+\.?\d*", faults["drift"]))
    assert [first, time, then] == pytest.approx([K[0, 0], 25, 0.8 * K[0, 0]], rel=0.02)


def test_errors_in_place_of_states_point_to_the_reference():
    log = tracked()
    text = diagnose(Recording(log.t, log.x - log.reference, log.u, hold=True), ARM).faults["plant"]
    assert "errors from a reference" in text and "plant=None" not in text


def test_reference_and_step_come_from_a_file(tmp_path):
    frame = pd.DataFrame({"a": [1.0, 2, 3], "b": [4.0, 5, 6], "goal": [7.0, 8, 9], "u": 0.5})
    frame.to_csv(tmp_path / "log.csv", index=False)
    options = {"time": None, "states": ["a", "b"], "inputs": "u", "reference": ["goal", None], "dt": 0.5}
    for log in invlq.read_recording(tmp_path / "log.csv", **options), Recording.from_dataframe(frame, **options):
        assert_all_close([log.t, log.reference], [[0, 0.5, 1], [[7, 0], [8, 0], [9, 0]]], 0)
    for wrong in ({"dt": None}, {"time": "goal"}):
        with pytest.raises(InputError, match="either the name of the time column, or time=None"):
            invlq.read_recording(tmp_path / "log.csv", **options | wrong)
    with pytest.raises(InputError, match="one for each state"):
        diagnose(Recording.from_dataframe(frame, **options | {"reference": "goal"}))


def noisy(log, share, seed=0):
    noise = share * (log.x - log.reference).std(axis=0) * np.random.default_rng(seed).normal(size=log.x.shape)
    return Recording(log.t, log.x + noise, log.u, log.hold, reference=log.reference)


@pytest.mark.parametrize(
    ("log", "kinds"),
    [
        (lambda: noisy(late(tracked(kicks=0.003), u=4), 0.1), {"delay"}),
        (lambda: late(tracked(later=0.8), u=2), {"delay", "drift"}),
        (lambda: noisy(late(tracked(feedforward=1, seed=3), u=1), 0.02, seed=3), {"delay", "feedforward"}),
    ],
    ids=["the reference stands in for noisy sensors", "a lag beside drift", "a lag beside feedforward"],
)
def test_faults_that_could_pass_for_others(log, kinds):
    assert set(diagnose(log(), ARM).faults) - {"unexplained"} == kinds


def test_lag_at_which_the_law_is_exact_is_found_under_heavy_noise():
    """The controller acts on the noisy samples, and its input is logged a row late."""
    seen = noisy(tracked(size=0), 0.1)
    assert "delay" in diagnose(Recording(seen.t[1:], seen.x[1:], [-seen.x[:-1] @ K[0]], hold=True), ARM).faults


def test_gain_that_rises_and_falls_again_is_drift():
    log = tracked()
    u = (log.reference - log.x) @ K[0] * (1 + 0.3 * np.sin(np.pi * log.t / 40))
    assert "drift" in diagnose(Recording(log.t, log.x, [u], hold=True, reference=log.reference)).faults
