"""A sound log gets no warning, and one that cannot give the answer never gives a wrong one silently."""

import numpy as np
import pytest
from oracles import assert_all_close

import invlq
from invlq import DataWarning, ExcitationError, Game, Plant, Probing, Recording, bootstrap_costs, examples, simulate

SPRING = Plant([[1, 0.1], [-0.1, 0.96]], [[0, 0.1]], dt=0.1)
K = invlq.nash_equilibrium(Game(SPRING, [np.diag([5, 1])], 1)).K
DELAYED = Plant([[1.05, 0.5], [0, 0]], [[0, 1]], dt=1)
DELAYED_K = invlq.nash_equilibrium(Game(DELAYED, [np.diag([2, 1])], 1)).K


@pytest.mark.parametrize("seed", range(4))
def test_delay_state_is_no_fault_and_its_weights_get_no_bounds(seed):
    log = simulate(DELAYED, DELAYED_K, 4000, noise=0.02, seed=seed)
    for plant in (None, DELAYED):
        result = bootstrap_costs(log, plant=plant, resamples=20)
        assert np.isinf(result.Q_high[0][1, 1]) and not result.solution.identifiability[0].identifiable


@pytest.mark.parametrize("seed", range(4))
def test_release_and_slow_unlogged_probing_are_no_lag_or_drift(seed, cart):
    case = examples.random_game(2 + seed, 2, seed)
    assert not invlq.diagnose(simulate(case.plant, case.K, 30, probing=None, noise=0.01, seed=seed), case.plant).faults
    run = simulate(cart.plant, cart.K, noise=0.01, probing=Probing(0.3, 5, (0.3, 2)), seed=seed)
    assert list(invlq.diagnose(Recording(run.t, run.x, run.u)).faults) == ["probing"]


def test_one_sinusoid_is_too_little_probing():
    run = simulate(SPRING, K, 300, probing=Probing(2, 1, (0.7, 0.7)), noise=0.01)
    with pytest.raises(ExcitationError, match="cannot separate A from B"):
        invlq.identify_plant(Recording(run.t[400:], run.x[400:], [run.u[0][400:]], discrete=True))


def test_controller_that_may_have_seen_the_noise_is_doubted():
    rng, x, rows = np.random.default_rng(0), np.zeros(2), []
    for _ in range(20000):
        seen = rng.normal(x, 0.1)
        rows.append([*seen, *(u := rng.normal() - K[0] @ seen)])
        x = SPRING.A @ x + SPRING.B[0] @ u
    with pytest.warns(DataWarning, match="acted on the noisy samples"):
        invlq.identify_plant(Recording(range(20000), np.array(rows)[:, :2], [np.array(rows)[:, 2]], discrete=True))


@pytest.mark.parametrize("seed", range(3))
def test_open_loop_test_gives_the_plant(seed):
    run = simulate(SPRING, [[0, 0]], 300, probing=Probing(band=(0.1, 5)), noise=0.01, seed=seed)
    plant = invlq.identify_plant(Recording(run.t, run.x[:, :1], run.u, probe=run.probe, discrete=True), order=2)
    assert (plant.C[0] @ np.linalg.solve(np.eye(2) - plant.A, plant.B[0])).item() == pytest.approx(1, rel=0.02)


def test_inputs_that_follow_the_states_exactly_are_white_enough():
    log = simulate(SPRING, K, 300, probing=None, disturbance=0.01)
    assert not invlq.infer_costs(log, SPRING).notes


def test_constant_state_has_a_filter():
    firms = examples.duopoly()
    log, options = simulate(firms.plant, firms.K, 600, x0=[1, 2, 1], noise=0.01), {"discount": 0.96, "R": 12}
    result = invlq.infer_costs(log, firms.plant, [[Q] for Q in firms.game.Q], nonnegative=False, **options)
    assert_all_close(result.solution.K, firms.K, 0.02)


def test_offset_counts_only_if_it_moves_a_weight(cart):
    run = simulate(cart.plant, cart.K, 100, noise=0.05)
    small, large = (Recording(run.t, run.x, [run.u[0] + size, run.u[1]], probe=run.probe) for size in (0.01, 1))
    assert "less than a standard error" in bootstrap_costs(small, plant=cart.plant, resamples=20).notes[0]
    with pytest.warns(DataWarning, match="offset"):
        bootstrap_costs(large, plant=cart.plant, resamples=20)


def test_random_dropouts_are_no_slower_rate(tmp_path):
    rng, table = np.random.default_rng(0), np.arange(3000.0)[:, None] * [0.1, 1, 2]
    table[rng.random(3000) < 0.25, 2] = np.nan
    np.savetxt(tmp_path / "log.csv", table, delimiter=",", header="t,a,b")
    with pytest.warns(DataWarning, match="incomplete row"):
        log = invlq.read_recording(tmp_path / "log.csv", "t", ["a", "b"])
    assert all(np.allclose(np.diff(log.t[part]), 0.1) for part in log.segments)


@pytest.mark.long
def test_next_state_that_holds_the_feedback_is_no_delay():
    """This gain is a multiple of A's first row, so u[k] is also a multiple of x[k + 1][0]."""
    plant = invlq.Plant([[1.1, 1], [0, 0]], [[0, 1]], dt=1)
    for seed in np.random.default_rng(7).integers(2**31, size=20):
        assert not invlq.diagnose(invlq.simulate(plant, [[0.7738, 0.7034]], 5000, noise=0.02, seed=seed)).faults


def test_motion_that_the_noise_accounts_for_is_not_unexplained(cart):
    assert not invlq.diagnose(simulate(cart.plant, cart.K, 30, 0.02, noise=0.15)).faults


@pytest.mark.parametrize("probing", [None, Probing(band=(0.2, 3))])
def test_controller_that_runs_faster_than_the_log_does_not_contradict_the_plant(cart, probing):
    """Inputs that are held for a fifth of a sample are late by a tenth."""
    run = simulate(cart.plant, cart.K, 10, 0.01, hold=True, noise=1e-3, probing=probing, x0=[1, 1])
    log = Recording(run.t[::5], run.x[::5], [u[::5] for u in run.u], probe=[w[::5] for w in run.probe])
    assert not invlq.diagnose(log, cart.plant).faults


@pytest.mark.parametrize("seed", [14, 15])
def test_release_that_sinks_into_the_noise_has_no_lag(seed):
    case = examples.random_game(4, 1, seed)
    assert not invlq.diagnose(simulate(case.plant, case.K, probing=None, noise=0.01, seed=seed), case.plant).faults


@pytest.mark.parametrize("seed", [17, 29])
def test_later_states_that_reveal_unlogged_probing_are_no_delay(seed):
    case = examples.random_game(4, 2, seed)
    run = simulate(case.plant, case.K, noise=0.01, probing=Probing(0.3, 5, (0.3, 2)), seed=seed)
    faults = invlq.diagnose(Recording(run.t, run.x, run.u)).faults
    assert faults and not {"delay", "reaction"} & set(faults)


def test_white_probing_that_was_not_logged_is_enough_without_noise():
    w, x = np.random.default_rng(0).normal(size=(2000, 1)), np.zeros((2001, 2))
    for k in range(2000):
        x[k + 1] = SPRING.closed_loop(K) @ x[k] + SPRING.B[0] @ w[k]
    found = invlq.identify_plant(Recording(range(2000), x[:-1], [w - x[:-1] @ K[0].T], discrete=True))
    assert_all_close([found.A, *found.B], [SPRING.A, *SPRING.B], 1e-9)


@pytest.mark.parametrize(("seed", "states", "dt"), [(4, 4, 0.02), (6, 3, 0.05)])
def test_missing_state_is_not_taken_for_a_delay(seed, states, dt):
    case = examples.random_game(states, 1, seed)
    run = simulate(case.plant, case.K, 30, dt, noise=0.005, seed=seed)
    kept = np.sort(np.random.default_rng(seed).choice(states, states - 1, replace=False))
    faults = invlq.diagnose(Recording(run.t, run.x[:, kept], run.u, probe=run.probe if seed == 4 else None)).faults
    assert "unexplained" in faults and "delay" not in faults
