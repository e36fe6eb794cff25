from functools import partial

import numpy as np
import pytest
from oracles import closed_loop
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from invlq import DataWarning, InputError, Probing, Recording, run_protocol, simulate

T, X, U = np.arange(50.0), np.ones((50, 2)), [np.ones(50)]


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((T, X.T, U), "x.*transposed"),
        ((T, X, [np.ones((1, 50))]), r"u\[0\].*transposed"),
        ((T, X, np.ones((50, 2))), "one entry per player"),
        ((T, changed(X, (7, 1), np.nan), U), r"NaN.*\[7, 1\]"),
        ((changed(T, 9, 8), changed(X, 9, 2), U), "repeats at index 9"),
        ((changed(T, 9, 1), X, U), "backwards at index 9"),
        ((T, X, U, "false"), "hold"),
    ],
)
def test_bad_recording_names_the_place(arguments, message):
    with pytest.raises(InputError, match=message):
        Recording(*arguments)


def test_gaps_split_but_jitter_and_a_new_rate_do_not():
    with pytest.warns(DataWarning, match="from t = 19 to 21"):
        assert Recording(T + (T > 19), X, U).breaks == [20]
    for steps in (np.random.default_rng(0).uniform(0.2, 1.8, 500), np.repeat([0.01, 0.1], [400, 100])):
        assert Recording(np.cumsum(steps), np.ones(500), [np.ones(500)]).breaks == []


def test_smooth_simulation_solves_the_differential_equation(first):
    run = simulate(first.plant, first.K, duration=2, dt=1e-3)
    A, probe = closed_loop(first.plant, first.K), CubicSpline(run.t, np.hstack(run.probe))
    exact = solve_ivp(lambda t, x: A @ x + probe(t), (0, 2), run.x[0], rtol=1e-11, atol=1e-12, method="DOP853")
    assert run.x[-1] == pytest.approx(exact.y[:, -1], abs=1e-8)
    assert run.u[1] == pytest.approx(run.probe[1] - 4 * run.x[:, 1:])


def test_held_simulation_solves_it_on_uneven_steps(first):
    run = simulate(first.plant, first.K, t=[0, 0.05, 0.17, 0.2], hold=True)
    for k, u in enumerate(np.hstack(run.u)[:-1]):
        exact = solve_ivp(lambda _, x, u=u: first.plant.A @ x + u, run.t[k : k + 2], run.x[k], rtol=1e-11, atol=1e-12)
        assert run.x[k + 1] == pytest.approx(exact.y[:, -1], abs=1e-9)


def test_seed_noise_and_choice_of_players(first):
    clean, noisy = (simulate(first.plant, first.K, players=[1], noise=noise, seed=4) for noise in (0, 0.1))
    assert np.array_equal(clean.u[1], noisy.u[1]) and not clean.probe[0].any()
    assert (noisy.x - clean.x).std(axis=0) == pytest.approx(0.1 * clean.x.std(axis=0), rel=0.1)


@pytest.mark.parametrize("options", [{"probing": Probing.paper()}, {"hold": True, "dt": 2}])
def test_too_long_a_step_is_refused(first, options):
    with pytest.raises(InputError, match="dt"):
        simulate(first.plant, first.K, **options)


def test_a_run_that_is_too_long_is_refused_at_once(first):
    for call in partial(simulate, duration=1e7), partial(simulate, dt=1e-320), partial(run_protocol, turn=1e7):
        with pytest.raises(InputError, match="the limit for this plant"):
            call(first.plant, first.K)
