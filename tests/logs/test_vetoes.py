"""A veto withholds no doubt, and a lag that the log cannot tell from none is no finding.

Where a faulty log has an honest twin, that must stay quiet. All are stepped here, not by the library.
"""

import control
import numpy as np
import pytest

from invlq import DataWarning, Plant, Recording, bootstrap_costs, diagnose, estimate_gains

STEP = 0.02


def motor(damping):
    return control.c2d(control.ss([[0, 1], [0, -damping]], [[0], [4]], np.eye(2), 0), STEP)


MOTOR = motor(1.5)
WEIGHTS = [6, 0.5]
GAIN = control.dlqr(MOTOR.A, MOTOR.B, np.diag(WEIGHTS), 1)[0][0]


def run(rows, act, see=lambda x: x, force=lambda x, u: u, start=(0, 0)):
    """What the motor's controller saw, and what it then asked for."""
    x, seen, u = np.array(start, dtype=float), np.zeros((rows, 2)), np.zeros(rows)
    for k in range(rows):
        seen[k] = see(x)
        u[k] = act(k, seen[k])
        x = MOTOR.A @ x + MOTOR.B[:, 0] * force(x, u[k])
    return seen, u


def logged(x, u, **signals):
    return Recording(STEP * np.arange(len(x)), x, [u], hold=True, **signals)


@pytest.mark.parametrize(("friction", "faults"), [(0, []), (0.06, ["nonlinear"])])
def test_friction_within_the_noise_of_narrow_windows(friction, faults):
    rng = np.random.default_rng(0)
    w = np.repeat(np.sign(rng.normal(size=300)), 8)
    x, u = run(len(w), lambda k, x: w[k] - GAIN @ x, force=lambda x, u: u - friction * np.sign(x[1]))
    assert list(diagnose(logged(rng.normal(x, 0.04 * x.std(axis=0)), u, probe=[w])).faults) == faults


@pytest.mark.parametrize(("damping", "faults"), [(1.5, []), (2.5, ["plant"])])
def test_wrong_discrete_plant_under_disturbances(damping, faults):
    """Kicks on the speed make the account of the noise far too high. The position's equation is exact all the same."""
    rng, x = np.random.default_rng(0), np.zeros((2500, 2))
    for k in range(len(x) - 1):
        x[k + 1] = (MOTOR.A - MOTOR.B * GAIN) @ x[k] + [0, rng.normal()]
    given = motor(damping)
    assert list(diagnose(logged(x, -x @ GAIN), Plant(given.A, [given.B], dt=STEP)).faults) == faults


@pytest.mark.parametrize("seed", range(3))
def test_late_state_in_a_release_is_put_right(seed):
    rng = np.random.default_rng(seed)
    x, u = run(500, lambda k, x: -GAIN @ x, see=lambda x: rng.normal(x, 0.004), start=(1, 1))
    plant = Plant(MOTOR.A, [MOTOR.B], dt=STEP)
    found = bootstrap_costs(logged(x[:-1], u[1:]), plant=plant, correct=True, resamples=20, progress=False)
    assert found.solution.Q[0].diagonal() == pytest.approx(WEIGHTS, rel=1e-3)


def test_late_state_beside_a_reference_that_is_on_time():
    rng = np.random.default_rng(0)
    r = np.outer(np.repeat(rng.uniform(-1, 1, 8), 250), [1, 0])
    x, u = run(len(r), lambda k, x: GAIN @ (r[k] - x), see=lambda x: rng.normal(x, 0.005))
    found = estimate_gains(logged(x[:-1], u[1:], reference=r[1:]), correct=True)
    assert found.K[0][0] == pytest.approx(GAIN, rel=1e-3)


@pytest.mark.parametrize(("later", "faults"), [(1, []), (1.05, ["drift"])])
def test_controller_that_saw_the_counts_has_an_exact_law(later, faults):
    rng = np.random.default_rng(0)
    x, u = run(
        4000,
        lambda k, x: -GAIN @ (x * [later if k > 2000 else 1, 1]),
        see=lambda x: [0.02 * np.round(x[0] / 0.02), x[1]],
        force=lambda x, u: rng.normal(u, 2),
    )
    assert list(diagnose(logged(x, u, discrete=True)).faults) == faults


PID = np.array([3, 0.5, 2.5])  # on the position's error, the speed and the error's integral


def with_integral_action(set_points, noise, rng, trim=0.0, input_noise=0.0, decimals=15):
    """The speed is a difference of noisy positions. The integral is logged as the manual says."""
    x, position, integral, rows = np.zeros(2), 0.0, 0.0, []
    for set_point in set_points:
        measured = rng.normal(x[0], noise)
        speed = (measured - position) / STEP
        position = measured
        integral += STEP * (position - set_point)
        u = trim - PID @ [position - set_point, speed, integral]
        rows.append([position, speed, integral, u])
        x = MOTOR.A @ x + MOTOR.B[:, 0] * rng.normal(u, 0.05)
    rows = np.round(rows, decimals)[400:]
    summed = STEP * np.cumsum(set_points)[400:]
    states = rows[:, :3] + np.outer(summed, [0, 0, 1])
    reference = np.c_[set_points[400:], 0 * summed, summed]
    return logged(states, rng.normal(rows[:, 3], input_noise), reference=reference)


@pytest.mark.parametrize("seed", range(3))
def test_ramp_has_no_lag_of_its_own(seed):
    log = with_integral_action(np.full(1200, 0.7), 1e-3, np.random.default_rng(seed), decimals=4)
    late = logged(log.x[1:], log.u[0][:-1], reference=log.reference[1:])
    assert estimate_gains(late, correct=True).K[0][0] == pytest.approx(PID, rel=0.01)


def test_offset_that_cannot_be_tested_is_a_doubt_if_it_moves_the_gain():
    set_points = np.repeat([0.1, 0.14, 0.08, 0.12], 800)
    honest, trimmed = (
        with_integral_action(set_points, 0.05, np.random.default_rng(0), trim, input_noise=0.05) for trim in (0, 0.1)
    )
    assert "offset" in diagnose(honest).untested
    estimate_gains(honest)
    with pytest.warns(DataWarning, match="allows for an offset"):
        found = estimate_gains(trimmed)
    assert PID[2] / 2 < abs(found.K[0][0, 2] - PID[2]) < 2 * found.standard_error[0][0, 2]
    assert estimate_gains(trimmed, operating_point=[0, 0, 0]).K[0][0] == pytest.approx(PID, rel=0.05)


def test_constant_state_is_no_rival_of_itself():
    x, u = run(600, lambda k, x: 0.3 - GAIN @ x, force=lambda x, u: u + np.sin(40 * x[0]))
    log = logged(np.c_[x, np.ones(len(x))], u)
    assert "offset" in diagnose(log).untested
    assert estimate_gains(log).K[0][0] == pytest.approx([*GAIN, -0.3])
