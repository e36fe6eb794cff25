"""Logs with nothing wrong in them get no fault, and correcting them changes nothing.

The logs come from a cell of the benchmark, so that its rates are those of what is tested here.
"""

import json
import warnings
from itertools import product
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg as la

import invlq
from invlq import Plant, Recording, diagnose, estimate_gains


@pytest.fixture(scope="module")
def honest():
    cells = json.loads((Path(__file__).parents[2] / "notebooks/10_benchmarks.ipynb").read_bytes())["cells"]
    (cell,) = [cell for cell in cells if "honest-logs" in cell["metadata"].get("tags", [])]
    names = {"np": np, "la": la, "invlq": invlq, "warnings": warnings}
    exec("".join(cell["source"]), names)
    return SimpleNamespace(**names)


def misses(honest, kinds, seed):
    """The logs with a false alarm, and those with a harmful correction."""
    outcomes = {kind: honest.trial(*kind, np.random.default_rng([seed, k])) for k, kind in enumerate(kinds)}
    alarms = {kind: named for kind, (named, _) in outcomes.items() if named}
    return alarms, [kind for kind, (_, is_harmed) in outcomes.items() if is_harmed]


def test_each_plant_experiment_and_sensor_twice(honest):
    kinds = [
        (honest.PLANTS[k % 8], honest.EXPERIMENTS[k % 7], honest.SENSORS[(k + 2 * (k // 7)) % 7]) for k in range(16)
    ]
    assert misses(honest, kinds, seed=1) == ({}, [])


@pytest.mark.long
@pytest.mark.parametrize("seed", [2, 3])
def test_every_plant_under_every_experiment_through_every_sensor(honest, seed):
    alarms, harmed = misses(honest, list(product(honest.PLANTS, honest.EXPERIMENTS, honest.SENSORS)), seed)
    assert len(alarms) <= 4 and len(harmed) <= 1, (alarms, harmed)


@pytest.mark.parametrize(
    "kind",
    [
        ("spring", "released", "three decimals"),
        ("lag", "one step", "noisy log"),
        ("lag", "square wave", "three decimals"),
        ("delay", "probed", "one noisy state"),
        ("mass", "shaken", "exact"),
    ],
    ids=", ".join,
)
def test_without_a_fault_correcting_changes_nothing(honest, kind):
    log, plant, _ = honest.honest_log(*kind, np.random.default_rng(4))
    assert set(diagnose(log, plant).faults) <= ({"unexplained"} if "shaken" in kind else set())
    assert np.array_equal(estimate_gains(log, correct=True).K, estimate_gains(log).K)


def test_wrong_plant_is_seen_without_excitation(honest):
    log, plant, _ = honest.honest_log("mass", "shaken", "exact", np.random.default_rng(4))
    assert "plant" in diagnose(log, Plant(plant.A, [4 * plant.B[0]], dt=plant.dt)).faults


def test_state_that_copies_the_input_is_no_lag(honest):
    """The probing is not logged, so the only exact law is u[k] = x_3[k + 1]."""
    log, _, _ = honest.honest_log("delay", "probed", "one noisy state", np.random.default_rng(5))
    assert set(diagnose(Recording(log.t, log.x, log.u, discrete=True)).faults) <= {"probing"}


def test_offset_that_moves_no_gain_gets_no_warning():
    """A trim error pushes the plant. The law holds exactly all the same."""
    for seed in range(4):
        rng, x, u = np.random.default_rng(seed), np.zeros(3001), np.zeros(3000)
        r = np.repeat(rng.normal(size=10), 300)
        for k in range(3000):
            u[k] = 2.5 * (r[k] - x[k])
            x[k + 1] = x[k] + 0.01 * (u[k] + 1 + 0.1 * rng.normal())
        found = estimate_gains(Recording(0.01 * np.arange(3000), x[:-1], [u], hold=True, reference=r))
        assert found.K[0] == pytest.approx(2.5) and "less than a standard error" in found.notes[0]


def test_levels_of_a_test_signal_are_not_rounding():
    rng, x = np.random.default_rng(0), np.zeros(3001)
    u = np.repeat(rng.choice([-1, -0.5, 0, 0.5, 1], 60), 50)
    for k in range(3000):
        x[k + 1] = 0.95 * x[k] + 0.1 * u[k]
    log = Recording(np.arange(3000), rng.normal(x[:-1], 1e-3), [u], probe=[u], discrete=True)
    assert "plant" in diagnose(log, Plant(0.95, [0.103], dt=1)).faults
    assert not diagnose(log, Plant(0.95, [0.1], dt=1)).faults
