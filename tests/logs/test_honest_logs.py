"""Logs with nothing wrong in them get no fault, and correcting them changes nothing. Faulty ones are seldom silent.

The logs come from cells of the benchmark, so that its rates are those of what is tested here.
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
from invlq import DataWarning, Plant, Recording, diagnose, estimate_gains, identify_plant


@pytest.fixture(scope="module")
def family():
    cells = json.loads((Path(__file__).parents[2] / "notebooks/10_benchmarks.ipynb").read_bytes())["cells"]
    names = {"np": np, "la": la, "invlq": invlq, "warnings": warnings, "product": product}
    for cell in cells:
        if "drawn-logs" in cell["metadata"].get("tags", []):
            exec("".join(cell["source"]), names)
    return SimpleNamespace(**names)


def misses(family, kinds, seed):
    """The honest logs with a false alarm, and those with a harmful correction."""
    alarms, harmed = {}, []
    for k, (name, experiment, sensor) in enumerate(kinds):
        log, plant, K, _ = family.drawn_log(name, experiment, sensor, np.random.default_rng([seed, k]))
        if named := family.false_alarms(log, plant, experiment):
            alarms[name, experiment, sensor] = named
        if family.is_harmed(log, K, correct=True):
            harmed.append((name, experiment, sensor))
    return alarms, harmed


def silently_wrong(family, kinds, seed, **options):
    outcomes = [family.trial(*kind, np.random.default_rng([seed, k]), **options) for k, kind in enumerate(kinds)]
    return [kind for kind, outcome in zip(kinds, outcomes) if outcome["miss without"]]


def test_each_plant_experiment_and_sensor(family):
    kinds = [
        (name, family.EXPERIMENTS[k % 7], family.SENSORS[(k + 2 * (k // 7)) % 7])
        for k, name in enumerate(family.PLANTS)
    ]
    assert misses(family, kinds, seed=1) == ({}, [])


@pytest.mark.long
def test_faults_are_put_right_or_warned_of(family):
    kinds = [
        ("mass", "probed", "noisy log", "friction"),
        ("spring", "random steps", "three decimals", "late states"),
        ("lag", "probed", "encoder", "offset"),
        ("delay", "square wave", "three decimals", "limit"),
    ]
    assert not silently_wrong(family, kinds, seed=1)


def test_the_count_sees_a_fault_that_no_test_can(family):
    """A row later, the state of a release is a linear function of itself, so another gain fits exactly."""
    kinds = [("lag", "released", "exact", "late inputs")]
    assert silently_wrong(family, kinds, seed=1, same_instant=True) and not silently_wrong(family, kinds, seed=1)


def test_an_exact_release_that_comes_to_rest_beside_an_offset_is_diagnosed(family):
    log, *_ = family.drawn_log("lag", "released", "exact", np.random.default_rng([1, 42]), "offset")
    assert "offset" in diagnose(log).faults | diagnose(log).untested


@pytest.mark.long
@pytest.mark.parametrize("seed", [2, 3])
def test_every_plant_under_every_experiment_through_every_sensor(family, seed):
    alarms, harmed = misses(family, list(product(family.PLANTS, family.EXPERIMENTS, family.SENSORS)), seed)
    assert len(alarms) <= 4 and len(harmed) <= 1, (alarms, harmed)


@pytest.mark.long
@pytest.mark.parametrize("start", [0, 1])
def test_few_faulty_logs_are_silently_wrong(family, start):
    """Every third kind, in two halves. Most misses are wrong plants in logs without probing."""
    kinds = family.faulty_kinds(np.random.default_rng(4))[3 * start :: 6]
    wrong = silently_wrong(family, kinds, seed=4)
    assert len(wrong) <= 0.08 * len(kinds), wrong


@pytest.mark.parametrize(
    "kind",
    [
        ("spring", "released", "three decimals"),
        ("lag", "one step", "noisy log"),
        ("lag", "square wave", "three decimals"),
        ("delay", "probed", "one noisy state"),
        ("mass", "shaken", "exact"),
        ("chain", "one step", "encoder"),
        ("dense", "one step", "three decimals"),
    ],
    ids=", ".join,
)
def test_without_a_fault_correcting_changes_nothing(family, kind):
    log, plant, *_ = family.drawn_log(*kind, np.random.default_rng(4))
    assert set(diagnose(log, plant).faults) <= ({"unexplained"} if "shaken" in kind else set())
    assert np.array_equal(estimate_gains(log, correct=True).K, estimate_gains(log, correct=False).K)


def test_wrong_plant_is_seen_without_excitation(family):
    log, plant, *_ = family.drawn_log("mass", "shaken", "exact", np.random.default_rng(4))
    assert "plant" in diagnose(log, Plant(plant.A, [4 * plant.B[0]], dt=plant.dt)).faults


def test_state_that_copies_the_input_is_no_lag(family):
    """The probing is not logged, so the only exact law is u[k] = x_3[k + 1]."""
    log, *_ = family.drawn_log("delay", "probed", "one noisy state", np.random.default_rng(5))
    assert set(diagnose(Recording(log.t, log.x, log.u, discrete=True)).faults) <= {"probing"}


def test_copy_within_the_rounding_is_no_lag_and_the_doubt_stays(family):
    """The limit spoils the plain law. The later state fits better, but it only repeats the input."""
    log, _, K, _ = family.drawn_log("delay", "square wave", "three decimals", np.random.default_rng([0, 383]), "limit")
    with pytest.warns(DataWarning, match="other rows of the log"):
        found = estimate_gains(log, correct=True)
    assert found.K[0][0, 0] > K[0, 0] / 2  # the copy's gain is (0, 0, −1)


def test_smooth_part_that_the_diagnosis_found_reaches_the_caller(family):
    log, *_ = family.drawn_log("drive", "one step", "three decimals", np.random.default_rng([1, 242]), "feedforward")
    with pytest.warns(DataWarning, match="leaves a smooth"):
        estimate_gains(log, correct=True, instruments=True)


def test_one_reference_cannot_identify_two_inputs(family):
    log, *_ = family.drawn_log("spring", "smooth reference", "noisy inputs too", np.random.default_rng([0, 82]))
    with pytest.warns(DataWarning, match="1 independent signal.* for 2 inputs"):
        identify_plant(log)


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
