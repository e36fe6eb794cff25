from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from oracles import assert_all_close, error_of
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

import invlq
from invlq import (
    DataWarning,
    ExcitationError,
    InputError,
    Recording,
    bootstrap_costs,
    estimate_gains,
    examples,
    identify_plant,
    simulate,
)


def matrices(plant):
    return np.hstack([plant.A, *plant.B])


@pytest.mark.long
@pytest.mark.parametrize("hold", [False, True])
@pytest.mark.parametrize("noise", [0, 0.01, 0.1])
def test_plant_is_within_its_standard_errors(noise, hold):
    case = examples.random_profile(4, 2)
    t = 0.005 * (np.arange(6000) + np.random.default_rng(0).uniform(-0.3, 0.3, 6000))
    runs = [simulate(case.plant, case.K, t=t, hold=hold, noise=noise, seed=seed) for seed in range(2)]
    plant = identify_plant(runs, case.plant.C)
    report, error = plant.identification, np.abs(matrices(plant) - matrices(case.plant))
    assert np.all(error < 4.5 * report.standard_error + 1e-6) and report.standard_error.max() < 2 * noise + 1e-6
    assert report.sensor_noise == pytest.approx(noise * np.vstack([r.x for r in runs]).std(axis=0), rel=0.2, abs=1e-5)


def test_noisy_route_gives_near_equilibrium_costs():
    case = examples.random_profile(6, 3)
    plant = identify_plant(simulate(case.plant, case.K, 60, 0.005, noise=0.01), case.plant.C)
    solution = invlq.solve(plant, case.K)
    assert error_of(solution, case.plant) < 0.02 and "rests on the data" in repr(solution.certificate)


def test_nothing_is_integrated_across_a_gap(probed):
    case, run = probed
    kept = (run.t < 8) | (run.t > 9)
    with pytest.warns(DataWarning, match="gap"):
        broken = Recording(run.t[kept], run.x[kept], [u[kept] for u in run.u])
    assert matrices(identify_plant(broken, window=0.5)) == pytest.approx(matrices(case.plant), abs=1e-5)
    assert error_of(invlq.solve_model_free(broken, case.plant.C, case.K), case.plant) < 1e-6


@pytest.mark.parametrize("hold", [False, True])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_feedback_alone_cannot_separate_A_from_B(cart, noise, hold):
    with pytest.raises(ExcitationError):
        identify_plant(simulate(cart.plant, cart.K, players=[0], noise=noise, hold=hold))


def test_missing_input_is_noticed(cart):
    run = simulate(cart.plant, cart.K)
    with pytest.warns(DataWarning, match="unexplained"):
        identify_plant(Recording(run.t, run.x, run.u[:1]))


def test_gains_with_logged_probing_and_an_operating_point(probed):
    case, run = probed
    shifted = Recording(run.t, run.x + [1, 2, 3], [u + 5 for u in run.u], probe=run.probe)
    estimate = estimate_gains(shifted, case.plant.C, operating_point=[1, 2, 3])
    assert_all_close([*estimate.K, *estimate.offset, estimate.r_squared], [*case.K, 5, 5, 1], 1e-9)
    assert_all_close(estimate_gains(shifted, case.plant.C, operating_point="mean").K, case.K, 1e-9)


def test_instruments_remove_the_bias_of_sensor_noise(cart):
    run = simulate(cart.plant, cart.K, duration=200, noise=0.2)
    plain, fixed = (np.abs(estimate_gains(run, instruments=flag).K[0] / cart.K[0] - 1).max() for flag in (False, True))
    assert fixed < 0.01 and plain > 0.03


@pytest.mark.long
def test_standard_errors_allow_for_correlated_residuals():
    rng, scores = np.random.default_rng(0), []
    for _ in range(100):
        x, residual = lfilter([1], [1, -0.9], rng.normal(size=(2, 4000)))
        with pytest.warns(DataWarning, match="smooth"):  # the data cannot tell this residual from probing
            estimate = estimate_gains(Recording(np.arange(4000), x, [-2 * x + 0.3 * residual]), same_instant=True)
        scores.append(((estimate.K[0] - 2) / estimate.standard_error[0]).item())
    assert 0.8 < np.std(scores) < 1.25


def test_doubtful_gains_get_a_warning(first):
    t, x = np.arange(500), np.random.default_rng(0).normal(size=(500, 2))
    with pytest.warns(DataWarning, match="Player 2 is not well described"):
        estimate_gains(Recording(t, x, [-3 * x[:, 0], x[:, 1] ** 2 - 1]))
    with pytest.warns(DataWarning, match="player 1 may be biased"):
        estimate_gains(Recording(t, x, [-3 * x[:, 0] + 2 * np.sin(t / 9)]))
    with pytest.warns(DataWarning, match="plant"):
        found = estimate_gains(Recording(t, x, list(x.T)), first.plant.C, plant=first.plant)
    assert "do not stabilize" in found.notes[-1]
    with pytest.raises(ExcitationError, match="player 1"):
        estimate_gains(Recording(t, x[:, [0, 0]], [x[:, 0]]))


def test_bootstrap_is_seeded_and_independent_of_the_executor(cart):
    run = simulate(cart.plant, cart.K, noise=0.01)
    with ThreadPoolExecutor(2) as pool:
        here, there = (bootstrap_costs(run, resamples=40, executor=executor) for executor in (None, pool))
    assert_all_close(here.Q_low + here.Q_high, there.Q_low + there.Q_high, 0)
    assert not np.array_equal(here.Q_low, bootstrap_costs(run, resamples=40, seed=1).Q_low)


def test_bootstrap_uses_what_is_known(cart):
    run = simulate(cart.plant, cart.K, noise=0.01)
    result = bootstrap_costs(run, plant=cart.plant, K=[cart.K[0], None], resamples=20)
    assert np.array_equal(result.solution.K[0], cart.K[0]) and np.array_equal(result.solution.plant.A, cart.plant.A)
    assert_all_close(result.solution.Q, cart.game.Q, 0.05)
    with pytest.raises(InputError, match="nothing to resample"):
        bootstrap_costs(run, plant=cart.plant, K=cart.K)


def test_undetermined_weights_get_no_finite_interval(cart):
    result = bootstrap_costs(simulate(cart.plant, cart.K, noise=0.01), None, "full", resamples=20, nonnegative=False)
    assert np.isinf(result.Q_high[0][0, 1])


def covers(seed):
    cart = examples.shared_cart()
    run = simulate(cart.plant, cart.K, duration=30, dt=0.02, noise=0.02, seed=seed)
    result = bootstrap_costs(run, resamples=60, seed=seed, progress=False)
    return [np.diag((low <= Q) & (high >= Q)) for low, Q, high in zip(result.Q_low, cart.game.Q, result.Q_high)]


@pytest.mark.long
def test_intervals_cover_the_true_weights():
    with ProcessPoolExecutor(2, get_context("spawn"), threadpool_limits, (1,)) as pool:
        coverage = np.mean(list(pool.map(covers, range(200))), axis=0).ravel()
    print("coverage per weight:", coverage)
    assert np.all((coverage >= 0.90) & (coverage <= 0.99))


def test_noise_on_the_first_sample_does_not_bias_a_slow_filter():
    plant, K = invlq.Plant([[0, 1], [-1, -0.02]], [[0, 1]]), [[0, 0.02]]
    runs = [simulate(plant, K, 5, x0=[3, 0], noise=0.02, seed=seed) for seed in range(8)]
    found = identify_plant(runs)
    assert found.identification.refined
    assert np.all(np.abs(matrices(found) - matrices(plant)) < 4 * found.identification.standard_error)


def test_pole_that_is_too_fast_for_the_sampling_gets_a_warning():
    plant = invlq.Plant(np.diag([-1, -150]), [[1, 100], [0, 50]])
    with pytest.warns(DataWarning) as caught:
        identify_plant(simulate(plant, [[1, 0], [0, 0]], x0=[1, 0], probing=invlq.Probing(band=(1, 60))))
    assert "too fast for samples 0.01 apart" in str(caught[-1].message)


def test_short_discrete_log_is_used_if_exact_and_otherwise_told_its_length():
    plant = invlq.Plant([[0.9, 0.2], [0, 0.7]], [[0, 1]], dt=1)
    assert pytest.approx(plant.A, abs=1e-9) == identify_plant(simulate(plant, [[0.1, 0.2]], 20)).A
    with pytest.raises(ExcitationError, match="there are 18 usable time steps.*needs at least 40"):
        identify_plant(simulate(plant, [[0.1, 0.2]], 20, noise=1e-3))
    assert pytest.approx(plant.A, abs=0.01) == identify_plant(simulate(plant, [[0.1, 0.2]], 42, noise=1e-3)).A
