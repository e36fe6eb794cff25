"""Logs of rigs with friction, limits, integrators and differenced speeds. They are stepped here, not by the library."""

import re
import warnings

import control
import numpy as np
import pytest
import scipy.linalg as la

import invlq
from invlq import DataWarning, Plant, Recording, bootstrap_costs, diagnose, estimate_gains, examples, simulate

STEP, SAMPLES = 0.02, 2400
A, B, WEIGHTS = np.array([[0, 1], [-2, -0.4]]), np.array([[0], [1.5]]), [6, 2]
SLED, K = Plant(A, [B]), control.lqr(A, B, np.diag(WEIGHTS), 1)[0][0]
T = STEP * np.arange(SAMPLES)


def stepper(A, B, step=STEP):
    return np.hstack(control.ssdata(control.c2d(control.ss(A, B, np.eye(len(A)), 0), step))[:2])


def probing(rng):
    return 0.4 * np.sin(np.outer(T, rng.uniform(0.3, 8, 15)) + rng.uniform(0, 7, 15)).sum(axis=1)


def sled(force=lambda x, u: u, limits=(-np.inf, np.inf), kicks=0.0, lag=0, noise=0.002, seed=0):
    """It is probed, unless it is kicked."""
    rng, flow = np.random.default_rng(seed), stepper(A, B)
    w, x, u = (not kicks) * probing(rng), np.zeros((SAMPLES + 1, 2)), np.zeros(SAMPLES)
    for k in range(SAMPLES):
        u[k] = min(max(w[k] - K @ x[max(k - lag, 0)], limits[0]), limits[1])
        x[k + 1] = flow @ [*x[k], force(x[k], u[k])] + [0, kicks * rng.normal()]
    return Recording(T, rng.normal(x[:-1], noise), [u], hold=True, probe=None if kicks else [w])


def with_input(log, u):
    return Recording(log.t, log.x, [u], hold=True, probe=log.probe)


def weights(log, **options):
    return bootstrap_costs(log, resamples=20, discrete=False, **options).solution.Q[0].diagonal()


def friction(x, u):
    return u - 0.03 * np.sign(x[1])


BENDS = {
    "friction": friction,
    "a dead zone": lambda x, u: u - np.clip(u, -0.1, 0.1),
    "drag": lambda x, u: u - 0.2 * x[1] * abs(x[1]),
}


@pytest.mark.parametrize("force", BENDS.values(), ids=BENDS)
def test_nonlinear_plant_is_named_and_giving_the_plant_is_the_remedy(force):
    log = sled(force)
    with pytest.warns(DataWarning, match=r"nonlinear.* by [\d.]+% of the motion of x\[1\]\. .*Give the plant"):
        result = bootstrap_costs(log, resamples=20, discrete=False)
    assert result.solution.Q[0].diagonal() != pytest.approx(WEIGHTS, rel=0.02)
    assert np.all((result.Q_low[0].diagonal() < WEIGHTS) & (result.Q_high[0].diagonal() > WEIGHTS))
    assert weights(log, plant=SLED) == pytest.approx(WEIGHTS, rel=0.005)


def test_friction_may_be_taken_out_of_the_input():
    log = sled(friction, noise=0)
    found = invlq.identify_plant(Recording(T, log.x, [friction(log.x.T, log.u[0][:, 0])], hold=True))
    assert np.hstack([found.A, *found.B]) == pytest.approx(np.hstack([A, B]), abs=1e-3)


def test_bend_that_moves_no_weight_gets_a_note_and_no_warning():
    """A third state follows the speed through a dead zone, and acts on nothing."""
    log, third = sled(), np.zeros(SAMPLES)
    for k, speed in enumerate((log.x[1:, 1] + log.x[:-1, 1]) / 2):
        third[k + 1] = (third[k] * (1 - STEP / 2) + STEP * (speed - np.clip(speed, -0.02, 0.02))) / (1 + STEP / 2)
    wider = Recording(T, np.column_stack([log.x, third]), log.u, hold=True, probe=log.probe)
    noisy = Recording(T, wider.x, [np.random.default_rng(0).normal(log.u[0], 0.02)], hold=True, probe=log.probe)
    result = bootstrap_costs(noisy, [np.eye(3)[:2]], "output diagonal", resamples=20, discrete=False)
    assert re.search(r"nonlinear.*x\[2\].*less than a standard error", result.notes[0])


def test_advice_on_a_given_plant_follows_the_size_of_its_error():
    assert "nearly right" in diagnose(sled(), Plant(A, [1.04 * B])).faults["plant"]
    for log in sled(), sled(friction):
        assert "Check its units" in diagnose(log, Plant(A, [1.4 * B])).faults["plant"]


@pytest.mark.parametrize("kicks", [0, 0.2])
@pytest.mark.parametrize("limits", [(-1.5, 1.5), (-np.inf, 1), (-2, 0.5)], ids=str)
def test_saturation_is_named_and_corrected(limits, kicks):
    log = sled(limits=limits, kicks=kicks)
    share, levels = np.isin(log.u[0], limits).mean(), " or ".join(f"{v:g}" for v in limits if np.isfinite(v))
    with pytest.warns(DataWarning) as caught:
        assert estimate_gains(log, plant=SLED).K[0][0] == pytest.approx(K, rel=0.01)
    assert len(caught) == 1 and f"u[0] rests at {levels} in {share:.1%} of the rows" in str(caught[0].message)
    result = bootstrap_costs(log, plant=SLED if kicks else None, correct=True, resamples=20, discrete=False)
    assert result.solution.Q[0].diagonal() == pytest.approx(WEIGHTS, rel=0.01)
    assert result.notes[0].startswith("Corrected") and "costs of the law without its limit" in result.notes[0]
    assert not {"probing", "nonlinear"} & set(result.diagnosis.faults)


def test_saturation_beside_a_lag_an_offset_or_noise_on_the_input():
    log = sled(limits=(-1.5, 1.5))
    for u in log.u[0] + 0.3, np.random.default_rng(0).normal(log.u[0], 1e-3):
        assert weights(with_input(log, u), correct=True) == pytest.approx(WEIGHTS, rel=0.01)
    with pytest.warns(DataWarning, match="reacts late"):
        assert weights(sled(limits=(-1.5, 1.5), lag=2), correct=True) == pytest.approx(WEIGHTS, rel=0.01)


def test_limit_that_is_met_in_single_rows_is_found():
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(SAMPLES, 2)), 5 * rng.normal(size=SAMPLES)
    asked = w - x @ K
    log = Recording(T, x, [np.clip(asked, np.sort(asked)[2], 8)], hold=True, probe=[w])
    assert estimate_gains(log, correct=True).K[0][0] == pytest.approx(K, rel=1e-9)


def test_rounded_input_a_relay_and_rest_are_no_saturation():
    log, release = sled(), simulate(Plant(-1, [1]), [2], 30, x0=-1, probing=None)
    at_rest = Recording(release.t, release.x, [release.u[0].round(3)])
    for each in with_input(log, (5 * log.u[0]).round() / 5), with_input(log, np.sign(log.u[0])), at_rest:
        assert "saturation" not in diagnose(each).faults


@pytest.mark.long
def test_linear_logs_are_seldom_called_nonlinear_or_saturated():
    alarms = 0
    for seed in range(120):
        case, kind = examples.random_game(2 + seed % 3, 1 + seed % 2, seed), seed // 4 % 3
        options = [{"hold": True}, {"disturbance": 0.01}, {"x0": np.full(case.plant.n_states, 20)}][kind]
        log = simulate(case.plant, case.K, 30, 0.02, noise=[0, 0.002, 0.02, 0.1][seed % 4], seed=seed, **options)
        alarms += bool({"nonlinear", "saturation"} & set(diagnose(log).faults))
    assert alarms <= 1


def differenced(lag, probed):
    rng, flow = np.random.default_rng(0), stepper(A, B)
    r, w = np.outer(np.repeat(rng.normal(size=8), 300), [not probed, 0]), probed * probing(rng)
    x, seen, u = np.zeros(2), np.zeros((SAMPLES, 2)), np.zeros(SAMPLES)
    for k in range(1, SAMPLES):
        position = rng.normal(x[0], 0.02)
        seen[k] = position, (position - seen[k - 1, 0]) / STEP
        u[k] = w[k] - K @ (seen - r)[max(k - lag, 0)]
        x = flow @ [*x, u[k]]
    return Recording(T, seen, [u], hold=True, probe=[w] if probed else None, reference=r)


@pytest.mark.parametrize("probed", [False, True])
@pytest.mark.parametrize("lag", [1, 3])
def test_late_row_is_found_where_the_speed_is_a_difference(lag, probed):
    log = differenced(lag, probed)
    with pytest.warns(DataWarning, match="late|early"):
        assert estimate_gains(log, correct=False).K[0][0] != pytest.approx(K, rel=0.1)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # if it can tell that the player is late
        assert estimate_gains(log, correct=True).K[0][0] == pytest.approx(K, rel=1e-6)


def test_test_that_could_not_be_run_is_reported():
    noisy, short = sled(kicks=0.01, noise=0.1), Recording(T[:5], np.eye(5, 2), [T[:5]])
    for log, kind in (noisy, "drift"), (short, "offset"), (sled(kicks=0.1, noise=0), "nonlinear"):
        found = diagnose(log)
        assert kind in found.untested and "Not tested" in str(found) and "No fault" not in str(found)
    with pytest.warns(DataWarning, match="not well described"):
        assert any(re.match(r"Not tested \(.*drift", note) for note in estimate_gains(noisy).notes)
    assert "No fault was found" in str(diagnose(sled()))


def test_integral_action_is_named_and_can_be_logged():
    A_z, B_z = np.block([[A, np.zeros((2, 1))], [1, 0, 0]]), np.vstack([B, 0])
    gain, flow = control.lqr(A_z, B_z, np.diag([6, 2, 4]), 1)[0][0], stepper(A_z, np.column_stack([B_z, [0, 0, -1]]))
    rng, x, u = np.random.default_rng(0), np.zeros((SAMPLES + 1, 3)), np.zeros(SAMPLES)
    r = np.outer(np.repeat(rng.normal(size=24), 100), [1, 0, 0])
    for k in range(SAMPLES):
        u[k] = gain @ (r[k] - x[k])
        x[k + 1] = flow @ [*x[k], u[k], r[k, 0]]
    x, summed = rng.normal(x[:-1], 2e-4), np.outer(STEP * (r[:, 0].cumsum() - r[:, 0]), [0, 0, 1])
    naive, logged = (Recording(T, x + shift, [u], hold=True, reference=r + shift) for shift in (0, summed))
    text = diagnose(naive, Plant(A_z, [B_z])).faults["plant"]
    assert "integral action" in text and "units" not in text
    assert "only through the inputs" in invlq.identify_plant(naive).identification.notes[0]
    for plant in (None, Plant(A_z, [B_z])):
        assert weights(logged, plant=plant) == pytest.approx([6, 2, 4], rel=0.01)
    assert not invlq.identify_plant(sled()).identification.notes


@pytest.mark.long
@pytest.mark.parametrize("gains", [[6, -32, 1.9, -2.6], [6, -30, 1.8, -2.5]], ids=["no gap", "a gap too early"])
def test_order_is_found_by_fitting_where_the_controller_has_a_filter(gains):
    A, B = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [0, 140, -4, -0.4], [0, 250, -4, -1]]), np.array([[0, 0, 28, 28]]).T
    rng, flow = np.random.default_rng(0), stepper(A, B, 0.002)
    w = np.repeat(rng.choice([-0.4, 0.4], 100), 50)
    x, speeds, angles, u = np.zeros(4), np.zeros(2), np.zeros((len(w), 2)), np.zeros(len(w))
    for k in range(len(w)):
        angles[k] = rng.normal(x[:2], 1e-4)
        speeds += 0.09 * ((angles[k] - angles[k - 1]) / 0.002 - speeds)
        u[k] = w[k] + np.append(angles[k], speeds) @ gains
        x = flow @ [*x, u[k]]
    with pytest.warns(DataWarning, match="order is unclear, and 5 was taken"):
        found = invlq.identify_plant(Recording(0.002 * np.arange(len(w)), angles, [u], True, probe=[w]), order="auto")
    assert np.sort(la.eigvals(found.A).real)[1:] == pytest.approx(np.sort(la.eigvals(A).real), abs=0.3)


def test_late_row_is_found_where_the_smoothed_test_runs_and_sees_nothing():
    rng, flow = np.random.default_rng(1), stepper(A, B)
    r, x = np.outer(np.repeat(rng.normal(size=8), 300), [1, 0]), np.zeros(2)
    seen, u = np.zeros((SAMPLES, 2)), np.zeros(SAMPLES)
    for k in range(1, SAMPLES):
        position = rng.normal(x[0], 2e-3)
        seen[k] = position, (position - seen[k - 1, 0]) / STEP
        u[k] = K @ (r - seen)[k - 1]
        x = flow @ [*x, u[k]]
    log = Recording(T, seen, [u], hold=True, reference=r)
    assert {"delay", "reaction"} & set(diagnose(log).faults) and "drift" not in diagnose(log).untested
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        assert estimate_gains(log, correct=True).K[0][0] == pytest.approx(K, rel=1e-6)


def test_integral_action_is_advised_only_where_the_reference_drives_an_integrator():
    A_z, B_z = np.block([[A, np.zeros((2, 1))], [1, 0, 0]]), np.vstack([B, 0])
    gain, flow = control.lqr(A_z, B_z, np.diag([6, 2, 4]), 1)[0][0], stepper(A_z, np.column_stack([B_z, [0, 0, -1]]))
    rng = np.random.default_rng(0)
    r, w = np.outer(np.repeat(rng.normal(size=24), 100), [1, 0, 0]), probing(rng)
    summed = np.outer(STEP * (r[:, 0].cumsum() - r[:, 0]), [0, 0, 1])
    for kicks, shift, is_advised in (0, 0, True), (0.05, summed, False):
        x, u = np.zeros((SAMPLES + 1, 3)), np.zeros(SAMPLES)
        for k in range(SAMPLES):
            u[k] = w[k] + gain @ (r[k] - x[k])
            x[k + 1] = flow @ [*x[k], u[k], r[k, 0]] + [0, kicks * rng.normal(), 0]
        log = Recording(T, x[:-1] + shift, [u], hold=True, probe=[w], reference=r + shift)
        assert ("integral action" in diagnose(log).faults["unexplained"]) == is_advised


@pytest.mark.parametrize(
    ("kind", "fault"),
    [("nonlinear", {"force": friction}), ("saturation", {"limits": (-1.5, 1.5)}), ("reaction", {"lag": 2})],
)
def test_faults_are_found_in_a_discrete_log_of_three_decimals(kind, fault):
    log = sled(noise=0, **fault)
    assert kind in diagnose(Recording(T, log.x.round(3), log.u, probe=log.probe, discrete=True)).faults
