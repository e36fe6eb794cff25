"""The paper's data methods on a reader's own game and simulator: answered, or refused for the true cause."""

import warnings

import numpy as np
import pytest
import scipy.linalg as la
from oracles import error_of, nash_error, probed_loop, stepwise_probing
from scipy.integrate import solve_ivp

import invlq
from invlq import DataWarning, ExcitationError, InputError, Plant, Recording, examples

CART = examples.shared_cart()
THREE_READINGS = "held inputs.*hold=True.*stepwise probing over continuous feedback.*smooth.*Euler steps.*expm"


def gust(unit=1.0):
    """A cart in a gust, which no input reaches."""
    return Plant([[0, 1, 0], [-1, -0.5, unit], [0, 0, -2]], [[0, 1, 0], [0, 1.5, 0]]), [
        [2, 1.5, 0.3 * unit],
        [0.5, 1, 0.2 * unit],
    ]


def later_part(run, first):
    return Recording(run.t[first:], run.x[first:], [u[first:] for u in run.u], run.hold)


def complaint(call):
    """The text of the refusal or of the warning."""
    with pytest.raises((ValueError, DataWarning)) as caught:
        call()
    return str(caught.value)


@pytest.mark.parametrize("first", [1400, 2000, 3000])
def test_a_state_at_rest_is_named(first):
    plant, K = gust()
    with pytest.raises(ExcitationError, match=r"x\[2\] stayed all but at rest.*start it away from rest"):
        invlq.solve_model_free(later_part(invlq.simulate(plant, K, 40), first), None, K)


def test_a_state_that_died_out_before_a_turn_is_named_and_shorter_turns_help():
    second = examples.paper_example(2)
    for plant, K, state in (second.plant, second.K, 0), (*gust(), 2):
        with pytest.raises(ExcitationError, match=rf"Agent 2.*x\[{state}\].*shorter turns"):
            invlq.solve_distributed(invlq.run_protocol(plant, K).recordings, plant.C, K)
        solution = invlq.solve_distributed(invlq.run_protocol(plant, K, turn=2).recordings, plant.C, K)
        assert solution.certificate.is_nash and error_of(solution, plant) < 1e-6


@pytest.mark.parametrize("noise", [0, 1e-7])
@pytest.mark.parametrize("unit", [1e-3, 1e3, 1e6, 1e9])
def test_a_state_in_other_units_stays_certified(unit, noise):
    plant, K = gust(unit)
    solution = invlq.solve_model_free(invlq.simulate(plant, K, 5, x0=[1, 1, 1 / unit], noise=noise), None, K)
    scale = np.array([1, 1, 1 / unit])
    assert solution.certificate.is_nash
    assert nash_error(*gust(), [scale[:, None] * Q * scale for Q in solution.Q], solution.R) < 1e-4


def game_with_dying_states(rng):
    n, dying = rng.integers(2, 5), rng.integers(1, 3)
    loop = rng.normal(size=(n + dying, n + dying))
    if rng.random() < 0.5:
        loop *= (rng.random(loop.shape) < 0.4) | np.eye(n + dying, k=-1, dtype=bool)
    loop[:n, :n] -= (la.eigvals(loop[:n, :n]).real.max() + rng.uniform(0.3, 1.5)) * np.eye(n)
    loop[n:] = np.hstack([np.zeros((dying, n)), -np.diag(rng.uniform(0.3, 3, dying))])
    B, F = rng.normal(size=(2, n + dying, 1)), rng.normal(size=(2, 1, n + dying))
    B[:, n:] = 0
    F[:, :, n:] *= rng.random() < 0.5
    return Plant(loop + np.hstack(B) @ np.vstack(F), list(B)), list(F)


@pytest.mark.parametrize("games", [16, pytest.param(300, marks=pytest.mark.long)])
def test_no_false_certificate_while_states_die_out(games):
    certified = 0
    for seed in range(games):
        rng = np.random.default_rng(seed)
        plant, K = game_with_dying_states(rng)
        first = rng.choice([0, 300, 600, 1000, 1500])
        run = invlq.simulate(plant, K, 10 + first / 100, hold=seed % 4 == 1, noise=1e-7 * (seed % 4 == 2), seed=seed)
        try:
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                solution = invlq.solve_model_free(later_part(run, first), None, K)
        except ExcitationError as error:
            assert first > 0 and "x[" in str(error)
            continue
        certified += solution.certificate.is_nash
        assert not solution.certificate.is_nash or error_of(solution, plant) < 2e-3
    assert certified > games / 8


@pytest.mark.filterwarnings("ignore::invlq.DataWarning")
def test_rough_data_do_not_change_the_start():
    case = examples.random_game(3, 2)
    solutions = [
        invlq.solve_model_free(invlq.simulate(case.plant, case.K, noise=noise), None, case.K)
        for noise in (0, 1e-5, 1e-4, 1e-3)
    ]
    assert {solution.start for solution in solutions} == {"algorithm 3"}
    assert solutions[0].certificate.is_nash and not solutions[-1].certificate.is_nash


@pytest.mark.parametrize("t_eval", [None, np.linspace(0, 10, 1001)], ids=["the solver's times", "even times"])
@pytest.mark.parametrize("case", [examples.paper_example(1), CART], ids=["paper", "cart"])
def test_the_default_tolerance_of_an_ode_solver_is_named_with_one_that_works(case, t_eval):
    motion, probing, F = probed_loop(case.plant, case.K)

    def solved(**tolerances):
        run = solve_ivp(motion, (0, 10), [1, 1], t_eval=t_eval, **tolerances)
        log = Recording(run.t, run.y.T, list(probing(run.t).T - F @ run.y))
        return invlq.solve_model_free(log, case.plant.C, case.K)

    text = complaint(solved)
    assert "rtol=1e-10 and atol=1e-12" in text and "delay" not in text
    assert error_of(solved(rtol=1e-10, atol=1e-12), case.plant) < 1e-5


def euler_steps():
    motion, probing, F = probed_loop(CART.plant, CART.K)
    t, x = np.linspace(0, 10, 1001), np.ones((1001, 2))
    for k in range(1000):
        x[k + 1] = x[k] + 0.01 * motion(t[k], x[k])
    return t, x, list((probing(t) - x @ F.T).T)


def held_inputs():
    run = invlq.simulate(CART.plant, CART.K, hold=True)
    return run.t, run.x, run.u


@pytest.mark.parametrize(
    "record",
    [
        held_inputs,
        euler_steps,
        lambda: stepwise_probing(CART.plant, CART.K)[:3],
        lambda: stepwise_probing(CART.plant, CART.K, steps_per_level=1)[:3],
    ],
)
def test_kinks_get_all_three_readings(record):
    with pytest.raises((DataWarning, ExcitationError), match=THREE_READINGS):
        invlq.solve_model_free(Recording(*record()), None, CART.K)


def test_a_true_delay_is_still_named():
    run = invlq.simulate(CART.plant, CART.K)
    with pytest.warns(DataWarning, match="the states 2 sample.s. late"):
        invlq.solve_model_free(Recording(run.t[2:], run.x[:-2], [u[2:] for u in run.u]), None, CART.K)


def test_agents_that_probed_at_once_are_pointed_to_the_protocol():
    runs = [invlq.simulate(CART.plant, CART.K, seed=seed) for seed in range(2)]
    with pytest.raises(InputError, match="probed at once.*run_protocol"):
        invlq.solve_distributed([Recording(runs[0].t, runs[0].x, [u]) for u in runs[0].u], None, CART.K)
    apart = [Recording(run.t, run.x, [run.u[i]]) for i, run in enumerate(runs)]
    assert "run_protocol" in complaint(lambda: invlq.solve_distributed(apart, None, CART.K))


def test_probing_that_is_weak_for_the_units_is_named_with_its_remedy():
    barge, K = Plant([[0, 1], [0, -0.01]], [[0, 2e-7], [0, 2e-7]]), [[6e5, 9e6], [3e5, 5e6]]
    with pytest.raises(ExcitationError, match="amplitude"):
        invlq.solve_model_free(invlq.simulate(barge, K, x0=[100, 0]), None, K)
    log = invlq.simulate(barge, K, x0=[100, 0], probing=invlq.Probing(amplitude=1e6))
    assert error_of(invlq.solve_model_free(log, None, K), barge) < 1e-5
