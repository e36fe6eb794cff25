"""Clocks of variable-step solvers, and runs that are joined from pieces."""

import numpy as np
import pytest
from oracles import assert_all_close, closed_loop, error_of, probed_path
from scipy.integrate import solve_ivp

import invlq
from invlq import DataWarning, InputError, Plant, Recording, examples

CART = examples.shared_cart()
EVEN = 0.02 * np.arange(750)
RAMP = np.cumsum(np.repeat(1e-10 * 5.0 ** np.arange(11), 4))
CLOCKS = {
    "a restart": np.union1d(EVEN, 4 + RAMP),
    "a start": np.union1d(EVEN, RAMP),
    "an end": np.union1d(EVEN, EVEN[-1] + RAMP[:12]),
    "closing in on an event": np.union1d(EVEN, 7 - RAMP),
    "tiny steps in the majority": np.union1d(EVEN, np.add.outer(np.arange(0, 14, 0.5), RAMP)),
}


@pytest.fixture(scope="module")
def sampled_at():
    return probed_path(CART.plant, CART.K, 16)


@pytest.mark.parametrize("clock", CLOCKS)
def test_more_exact_samples_never_spoil_a_recording(clock, sampled_at):
    t = CLOCKS[clock]
    x, u, w = sampled_at(t)
    log = Recording(t, x, u, probe=w)
    solution = invlq.solve_model_free(log, None, CART.K)
    assert solution.certificate.is_nash and error_of(solution, CART.plant) < 1e-7
    assert len(log.t) == len(t)

    noisy = Recording(t, np.random.default_rng(0).normal(x, 0.003 * x.std(axis=0)), u, probe=w)
    assert_all_close([invlq.identify_plant(noisy).A], [CART.plant.A], 0.02)


@pytest.mark.parametrize("clock", ["a restart", "tiny steps in the majority"])
def test_held_inputs_may_change_at_samples_that_crowd(clock):
    log = invlq.simulate(CART.plant, CART.K, t=CLOCKS[clock], hold=True)
    assert error_of(invlq.solve_model_free(log, None, CART.K), CART.plant) < 1e-5


def test_a_reference_is_interpolated_across_tiny_steps():
    def last_state(t):
        return invlq.simulate(CART.plant, CART.K, t=t, probing=None, reference=lambda s: [np.sin(s), 0]).x[-1]

    assert last_state(CLOCKS["a restart"]) == pytest.approx(last_state(EVEN), abs=1e-7)


def test_short_steps_that_resolve_a_fast_transient_stay():
    plant, K = Plant([[0, 1, 0], [-1, -0.5, 1], [0, 0, -1e3]], [[0, 0, 1e3]]), [[1, 1, 0]]
    A, runs = closed_loop(plant, K), []
    for k, start in enumerate(np.random.default_rng(0).normal(size=(4, 3)), 1):
        run = solve_ivp(
            lambda t, x, k=k: A @ x + plant.B[0][:, 0] * np.sin(2 * k * t),
            (0, 3),
            start,
            "LSODA",
            rtol=1e-10,
            atol=1e-12,
        )
        runs.append(Recording(run.t, run.y.T, [np.sin(2 * k * run.t) - K[0] @ run.y], max_gap=np.inf))
    assert error_of(invlq.solve_model_free(runs, None, K), plant) < 1e-4


def test_a_pause_does_not_crowd_out_the_samples_around_it(sampled_at):
    x, u, w = sampled_at(EVEN)
    log = Recording(EVEN + 1000 * (EVEN > 7), x, u, probe=w, max_gap=np.inf)
    assert len(invlq.diagnose(log).corrected[0].t) == len(EVEN)


def test_pieces_of_one_run_are_merged(sampled_at, tmp_path):
    t = np.concatenate([np.linspace(0, 0.08, 9) + 0.08 * k for k in range(125)])
    assert set(np.sign(np.diff(t)[8::9])) == {-1, 0, 1}  # the seams round either way
    x, u, _ = sampled_at(t)
    np.savez(tmp_path / "pieces.npz", t=t, x=x, a=u[0], b=u[1])
    with pytest.warns(DataWarning, match="124 .* merged"):
        from_arrays = Recording(t, x, u)
    with pytest.warns(DataWarning, match="124 .* merged"):
        from_file = invlq.read_recording(tmp_path / "pieces.npz", "t", "x", ["a", "b"])
    for log in from_arrays, from_file:
        assert log.t == pytest.approx(0.01 * np.arange(1001), abs=1e-12) and not log.breaks
        assert error_of(invlq.solve_model_free(log, None, CART.K), CART.plant) < 1e-7


def test_only_a_held_input_may_change_at_a_seam():
    t, x, u = [0, 1, 1, 2], [0, 1, 1, 3], [[1, 1, 2, 2]]
    with pytest.warns(DataWarning, match="merged"):
        assert Recording(t, x, u, hold=True).u[0].ravel().tolist() == [1, 2, 2]
    with pytest.raises(InputError, match="repeats at index 2"):
        Recording(t, x, u)
