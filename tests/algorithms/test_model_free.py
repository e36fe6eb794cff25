import tracemalloc
import warnings

import numpy as np
import pytest
from oracles import assert_all_close, closed_loop, error_of, gain_error
from scipy.integrate import solve_ivp

import invlq
from invlq import DataWarning, ExcitationError, InputError, Probing, Recording, examples, simulate, solve_model_free

CASE = examples.random_profile(3, 2, seed=1)


def solved(recording, case=CASE, **options):
    return solve_model_free(recording, case.plant.C, case.K, **options)


def driven(probes, cubic=0.0):
    """A run with any probing, and with an optional cubic term, by an ODE solver."""
    t, A, B = np.arange(2001) * 0.01, closed_loop(CASE.plant, CASE.K), np.hstack(CASE.plant.B)
    x = solve_ivp(
        lambda t, x: A @ x + B @ probes(t) - cubic * x**3, (0, 20), [1, -1, 2], "DOP853", t, rtol=1e-11, atol=1e-12
    ).y.T
    return Recording(t, x, [w[:, None] - x @ (K @ C).T for w, K, C in zip(probes(t), CASE.K, CASE.plant.C)])


def wave(t, shift=0.0):
    return sum(np.sin((omega + shift) * t) for omega in (0.4, 1.3, 2.9, 4.1, 6.7))


@pytest.mark.parametrize("seed", range(5))
def test_random_games_are_solved(seed):
    case = examples.random_profile(2 + seed, 1 + seed % 3, seed)
    solution = solved(simulate(case.plant, case.K, seed=seed), case)
    assert error_of(solution, case.plant) < 1e-6
    assert solution.plant is None and "recorded data" in repr(solution.certificate)
    assert solution.regressions[0].rank == solution.regressions[0].unknowns
    assert_all_close(solution.B_estimate, case.plant.B, 1e-7)


@pytest.mark.parametrize("gradient", ["exact", "paper"])
def test_iterates_are_the_model_based_ones(first, gradient):
    options = {"R": [[1, 2], [0.5, 1]], "alpha": 0.4, "beta": 0.6, "gradient": gradient}
    free = solved(simulate(first.plant, first.K), first, **options)
    based = invlq.solve_model_based(first.plant, first.K, **options)
    assert free.start == "algorithm 3"
    for ours, theirs in zip(free.history, based.history, strict=True):
        assert_all_close(ours.K + ours.X + ours.Q, theirs.K + theirs.X + theirs.Q, 1e-7)


def test_second_example_gives_the_exact_costs_at_the_end_only():
    case = examples.paper_example(2)
    recording = simulate(case.plant, case.K, 2, 2e-4, x0=[1, 1, 1], probing=Probing.paper(), seed=5)
    solution = solved(recording, case, alpha=(0.45, 0.9), beta=0.6, gradient="paper", every_Q=False)
    assert_all_close(solution.Q[:1], [[[14.2918, 0, 11.9098], [0, 12, 0], [11.9098, 0, 9.5279]]], 1e-3)
    assert solution.history[-2].Q is None and solution.history[-1].Q is not None


@pytest.mark.parametrize(("hold", "jitter"), [(True, 0), (False, 0.4), (True, 0.4)])
@pytest.mark.parametrize("seed", range(3))
def test_held_inputs_and_jitter(seed, hold, jitter):
    case = examples.random_profile(4, 2, seed)
    t = 0.01 * (np.arange(3000) + np.random.default_rng(seed).uniform(-jitter, jitter, 3000))
    solution = solved(simulate(case.plant, case.K, t=t, hold=hold), case)
    assert error_of(solution, case.plant) < 1e-3 and solution.certificate.is_nash


def test_players_with_several_inputs():
    plant = examples.random_game(4, 2, inputs=2).plant
    K = invlq.nash_equilibrium(invlq.Game(plant, [1, 1], [[[2, 1], [1, 1]], np.eye(2)])).K
    solution = solve_model_free(simulate(plant, K), None, K)
    assert error_of(solution, plant) < 1e-5 and np.array_equal(solution.R[1][1], np.eye(2))


def test_recordings_that_fail_alone_succeed_together():
    runs = [simulate(CASE.plant, CASE.K, players=[i], seed=i) for i in range(2)]
    with pytest.raises(ExcitationError, match="No probing on player 2"):
        solved(runs[0])
    assert error_of(solved(runs, interval=0.1), CASE.plant) < 1e-6


def test_poor_excitation_says_what_is_missing():
    second = examples.paper_example(2)
    with pytest.raises(ExcitationError, match="Too few samples"):
        solved(simulate(CASE.plant, CASE.K, duration=0.6, dt=0.05))
    with pytest.raises(ExcitationError, match="No probing on player 1"):
        solved(simulate(CASE.plant, CASE.K, probing=None))
    with pytest.raises(ExcitationError, match="No usable probing"):
        solved(simulate(CASE.plant, CASE.K, probing=None, noise=0.01))
    with pytest.raises(ExcitationError, match="Players 1 and 2 have the same probing"):
        solved(driven(lambda t: [wave(t), wave(t)]))
    with pytest.raises(ExcitationError, match=r"x\[0\] never moves"):
        solved(simulate(second.plant, second.K, x0=[0, 1, 1]), second)


@pytest.mark.parametrize(
    "record",
    [
        pytest.param(lambda: simulate(CASE.plant, CASE.K, noise=1e-2), id="noise"),
        pytest.param(lambda: simulate(CASE.plant, CASE.K, 60, dt=0.3), id="coarse"),
        pytest.param(lambda: driven(lambda t: [wave(t), wave(t, 0.37)], cubic=0.05), id="nonlinear"),
        pytest.param(lambda: Recording((r := simulate(CASE.plant, CASE.K, hold=True)).t, r.x, r.u), id="wrong hold"),
    ],
)
def test_bad_fit_never_gets_a_clean_certificate(record):
    with pytest.warns(DataWarning, match="do not support"):
        assert not solved(record()).certificate.is_nash


@pytest.mark.parametrize("seed", range(12))
def test_certificate_covers_the_true_error(seed):
    case = examples.random_profile(2 + seed % 4, 2, seed)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        solution = solved(simulate(case.plant, case.K, noise=10.0 ** -(4 + seed % 3), seed=seed), case)
    assert gain_error(case.plant, case.K, solution.Q, solution.R) < max(
        solution.certificate.gain_error + solution.certificate.data_error
    )


def test_unstable_gains_are_seen_in_the_data(first):
    with pytest.raises(InputError, match="According to the data.*sign convention"):
        solve_model_free(simulate(first.plant, first.K), first.plant.C, [-3, -4])


def test_too_many_states_are_refused():
    with pytest.raises(InputError, match="at most 30 states"):
        solve_model_free(Recording([0, 1], np.ones((2, 31)), [[0, 1]]), None, [np.ones(31)])


def test_no_array_of_samples_by_products_is_held():
    case = examples.random_profile(10, 3)
    recording = simulate(case.plant, case.K, duration=1500, probing=Probing(sinusoids=10))
    tracemalloc.start()
    invlq.regression_quality(recording)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(recording.t) * 10**2 * 8 / 4


@pytest.mark.parametrize("seed", [26, 52])
def test_certificate_allows_for_the_misfit_that_few_intervals_absorb(seed):
    case = examples.random_profile(3, 1, seed)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        solution = solved(simulate(case.plant, case.K, 8, noise=1e-5, seed=seed), case, interval=0.57)
    claimed = solution.certificate.gain_error + solution.certificate.data_error
    assert gain_error(case.plant, case.K, solution.Q, solution.R) < claimed[0]


@pytest.mark.parametrize(
    ("seed", "error", "message"),
    [(1, ExcitationError, "too poor"), (5, ExcitationError, "too poor"), (2, InputError, "do not fit a linear plant")],
)
def test_noise_is_not_blamed_on_the_gains(seed, error, message):
    case = examples.random_profile(3 + seed % 4, 2, seed)
    with pytest.raises(error, match=message):
        solved(simulate(case.plant, case.K, 10, noise=0.03, seed=seed), case)


def test_intervals_follow_the_motion_and_not_the_sampling():
    coarse, fine = (invlq.regression_quality(simulate(CASE.plant, CASE.K, dt=dt)).interval for dt in (0.01, 0.001))
    assert fine == pytest.approx(coarse, rel=0.2)
