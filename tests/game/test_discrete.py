"""Discrete time and discounting."""

import inspect

import control
import numpy as np
import pytest
import scipy.linalg as la
from oracles import assert_all_close, assert_best_responses, best_response, simulated_cost

import invlq
from invlq import Game, InputError, NoSolutionError, Plant, examples, fit_costs, nash_equilibrium, plots, solve, verify


def random_game(seed, dt, discount, delayed=False):
    rng, n, players = np.random.default_rng(seed), 3 + seed % 3, 1 + seed % 3
    A, B = rng.normal(size=(n, n)) / 2, [rng.normal(size=(n, 1 + (seed + i) % 2)) for i in range(players)]
    if delayed:  # the last state is the first input of one step ago
        A[-1], B = 0, [B_i * (np.arange(n) < n - 1)[:, None] for B_i in B]
        B[0][:, 0] = np.eye(n)[-1]
    return Game(Plant(A, B, dt=dt), [np.diag(rng.uniform(0.5, 2, n)) for _ in B], 1, discount=discount)


@pytest.mark.parametrize(
    ("dt", "discount", "delayed"), [(0.5, 1, False), (0.5, 0.9, False), (0.5, 0.9, True), (None, 0.5, False)]
)
@pytest.mark.parametrize("seed", range(6))
def test_forward_and_every_inverse_give_best_responses(seed, dt, discount, delayed):
    game = random_game(seed, dt, discount, delayed)
    plant, K, x0 = game.plant, nash_equilibrium(game).K, np.ones(game.plant.n_states)
    assert game.cost(K, x0)[0] == pytest.approx(simulated_cost(game, K, 0, x0))
    plain, definite = (solve(plant, K, psd=flag, discount=discount) for flag in (False, True))
    crossed = solve(plant, K, cross_term=True, discount=discount)
    moved = invlq.equivalent_game(plain, R=[2 * row[i] for i, row in enumerate(plain.R)], Z=[1] * len(K))
    for costs in (
        game,
        *(each.game for each in (plain, definite, crossed, moved, fit_costs(plant, K, discount=discount))),
    ):
        assert_best_responses(costs, K, 1e-5)
    assert all(la.eigvalsh(Q)[0] > -1e-9 * la.norm(Q) for Q in definite.Q)


@pytest.mark.parametrize("first_start", [True, False])
def test_cross_weights_and_cross_terms(first_start, monkeypatch):
    if not first_start:
        monkeypatch.setattr("invlq._game.starts._long_horizon", lambda _: None)
    old, rng = random_game(2, 1, 0.9), np.random.default_rng(0)
    S = [0.1 * rng.normal(size=B.shape) for B in old.plant.B]
    game = Game(old.plant, old.Q, np.eye(3) + 0.2, S, discount=0.9)
    assert_best_responses(game, nash_equilibrium(game).K)


def test_output_gains_are_inverted():
    plant = Plant([[0.9, 0.2], [0, 1.1]], list(np.eye(2)), list(np.eye(2)), dt=1)
    assert_best_responses(solve(plant, [0.3, 0.6]).game, [0.3, 0.6])


def test_regret_is_what_the_best_response_saves():
    game = random_game(1, 1, 0.9)
    K = nash_equilibrium(game).K
    K[0] = 1.1 * K[0]
    now, then = (sum(game.cost(gains, x0)[0] for x0 in np.eye(4)) for gains in (K, [best_response(game, K, 0), K[1]]))
    assert verify(game, K, regret=True).regret[0] == pytest.approx(1 - then / now)


def test_gain_that_overshoots_has_no_cost():
    plant = Plant(0.5, [1], dt=1)
    with pytest.raises(NoSolutionError, match="R_ii \\+ discount B'XB must be positive definite.*-1.67"):
        solve(plant, [0.8])
    # This Q meets the first-order condition, at a maximum.
    certificate = verify(Game(plant, [-0.8 / 0.3 * (1 - 0.09) - 0.64], 1), [0.8], regret=True)
    assert certificate.gain_error[0] < 1e-12 and not certificate.is_nash and certificate.regret[0] == np.inf
    assert solve(plant, [0.8], cross_term=True).certificate.is_nash


def test_deadbeat_gain_is_the_limit_of_free_effort():
    plant, K = Plant([[1, 1], [0, 1]], [[0, 1]], dt=1), [[1, 2]]
    for psd in (False, True):
        assert_best_responses(solve(plant, K, psd=psd).game, K, 1e-5)
    assert "deadbeat" in solve(plant, K).notes[0]


def test_kalmans_inequality_refuses_a_lazy_gain():
    # Without any weight, the cheapest stabilizing gain moves the pole from 2 to 1/2.
    with pytest.raises(NoSolutionError, match="Kalman"):
        solve(Plant(2, [1], dt=1), [1.4], psd=True)
    assert solve(Plant(2, [1], dt=1), [1.6], psd=True).Q[0].item() == pytest.approx(0.8)


def test_return_difference_is_on_the_unit_circle():
    expected = 1 + 0.9 * 1.6 / (np.exp(0.3j) - 0.9 * 2)
    assert invlq.return_difference(Plant(2, [1], dt=0.1), [1.6], 0, [3], discount=0.81).item() == pytest.approx(
        expected
    )


def test_duopoly_has_the_published_policy_and_needs_its_discount():
    duopoly = examples.duopoly()
    assert duopoly.K[0].ravel() == pytest.approx([-0.66846615, 0.29512482, 0.07584666], abs=1e-7)
    with pytest.raises(InputError, match="does not stabilize"):
        solve(duopoly.plant, duopoly.K)
    with pytest.raises(NoSolutionError, match="pole at 1"):
        nash_equilibrium(Game(duopoly.plant, duopoly.game.Q, 12))
    assert invlq.simulate(duopoly.plant, duopoly.K, x0=[1, 1, 1], probing=None).x[-1] == pytest.approx(
        [1, 1.80, 1.80], abs=0.01
    )


@pytest.mark.parametrize("value", [0, -0.5, 1.01, np.nan, [0.9, 0.9], None])
def test_bad_discount_is_named(cart, value):
    for call in (solve, fit_costs, lambda plant, _, discount: Game(plant, [1, 1], 1, discount=discount)):
        with pytest.raises(InputError, match="discount"):
            call(cart.plant, cart.K, discount=value)


@pytest.mark.parametrize("value", [-1, np.inf, True, "1"])
def test_bad_step_is_named(value):
    with pytest.raises(InputError, match="dt"):
        Plant(1, [1], dt=value)


# Taken for continuous, this closed loop would have an unstable pole at 0.6.
STEPPED, GAIN = Plant(0.9, [1], dt=0.5), [0.3]
GAME = solve(STEPPED, GAIN).game
LOG = invlq.simulate(STEPPED, GAIN, 200)
PLAIN_LOG = invlq.Recording(LOG.t, LOG.x, LOG.u, probe=LOG.probe)
REFUSE = {
    "solve_model_based": lambda: invlq.solve_model_based(STEPPED, GAIN),
    "Stages": lambda: invlq.Stages(STEPPED, GAIN),
    "run_protocol": lambda: invlq.run_protocol(STEPPED, GAIN),
    "design_experiment": lambda: invlq.design_experiment(STEPPED, GAIN),
    "solve_model_free": lambda: invlq.solve_model_free(LOG, None, GAIN),
    "solve_distributed": lambda: invlq.solve_distributed([LOG], None, GAIN),
    "Agent": lambda: invlq.Agent(LOG, None, GAIN).solve(),
    "regression_quality": lambda: invlq.regression_quality(LOG),
}
# Each of these should give the weight 0.23, from x = 0.3 / 0.6 = 0.36 x + Q + 0.09.
UNDERSTAND = {
    "solve": lambda: solve(STEPPED, GAIN).Q[0],
    "fit_costs": lambda: fit_costs(STEPPED, GAIN).Q[0],
    "bracket_costs": lambda: invlq.bracket_costs(STEPPED, GAIN, 1e-3).solution.Q[0],
    "Game": lambda: GAME.cost(GAIN, 1) - 0.27,
    "verify": lambda: 0.23 * verify(GAME, GAIN).is_nash,
    "nash_equilibrium": lambda: nash_equilibrium(GAME).K[0] - 0.07,
    "equivalent_game": lambda: invlq.equivalent_game(solve(STEPPED, GAIN), R=2).Q[0] / 2,
    "return_difference": lambda: invlq.return_difference(STEPPED, GAIN, 0, [0]).real - 3.77,
    "simulate": lambda: invlq.simulate(STEPPED, GAIN, 1, x0=1, probing=None).x[1] - 0.37,
    "identify_plant": lambda: solve(invlq.identify_plant(LOG), GAIN).Q[0],
    "estimate_gains": lambda: invlq.estimate_gains(PLAIN_LOG, plant=STEPPED).K[0] - 0.07,
    "diagnose": lambda: 0.23 + len(invlq.diagnose(PLAIN_LOG, STEPPED).faults),
    "bootstrap_costs": lambda: invlq.bootstrap_costs(PLAIN_LOG, plant=STEPPED, resamples=20).solution.Q[0],
    "infer_costs": lambda: invlq.infer_costs(PLAIN_LOG, STEPPED).solution.Q[0],
}


@pytest.mark.parametrize("name", REFUSE)
def test_papers_methods_refuse_and_name_another_function(name):
    with pytest.raises(InputError, match="continuous time.*discrete.*Use (solve|simulate|bootstrap_costs)"):
        REFUSE[name]()


@pytest.mark.parametrize("name", UNDERSTAND)
def test_other_functions_work_in_discrete_time(name):
    assert np.ravel(UNDERSTAND[name]()) == pytest.approx([0.23], abs=1e-6)


def test_those_are_all_the_functions_that_take_a_plant_or_a_log():
    takers = {"plant", "game", "system", "solution", "recording", "recordings"}
    functions = {name: getattr(invlq, name) for name in invlq.__all__ if not name.endswith(("Error", "Warning"))}
    found = {name for name, value in functions.items() if takers & set(inspect.signature(value).parameters)}
    assert found - {"Solution", "CostIntervals"} == {*REFUSE, *UNDERSTAND}


def test_plots_use_the_unit_circle():
    (axes,) = plots.nyquist(STEPPED, GAIN).axes
    curve = axes.lines[0].get_xdata()
    assert axes.patches[0].radius == pytest.approx(1.5**-0.5)
    assert [curve[0], curve[-1]] == pytest.approx([0.3 / 0.1, -0.3 / 1.9], rel=1e-2)
    with pytest.raises(InputError, match="discrete"):
        plots.poles(STEPPED, solve(STEPPED, GAIN))


def test_continuous_answer_returns_as_the_step_shrinks(cart):
    sampled = control.c2d(control.ss(cart.plant.A, np.hstack(cart.plant.B), np.eye(2), 0), 1e-4)
    assert_all_close(nash_equilibrium(Game(Plant.from_statespace(sampled, [0, 1]), cart.game.Q, 1)).K, cart.K, 1e-3)
