import os
import pickle
import re
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pytest
from dask.distributed import Client, LocalCluster
from oracles import assert_all_close, error_of

import invlq
from invlq import AgentError, ExcitationError, InputError, Recording, examples, run_protocol, solve_distributed

CASE = examples.random_profile(4, 3)
C, K = CASE.plant.C, CASE.K


@pytest.fixture(scope="module")
def run():
    return run_protocol(CASE.plant, K)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 2, "threads_per_worker": 1}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


def test_protocol_is_one_run_taken_in_turns(run):
    assert [signal.agent for signal in run.log if signal.command == "probe"] == [0, 1, 2]
    assert [signal.command for signal in run.log if signal.time == 0] == ["play"] * 3
    for earlier, later in zip(run.recordings, run.recordings[1:]):
        assert earlier.t[-1] == later.t[0] and earlier.x[-1] == pytest.approx(later.x[0], abs=1e-12)
    assert np.all(np.diff(run.t) > 0)


@pytest.mark.parametrize("seed", range(4))
def test_random_games_are_solved(seed):
    case = examples.random_game(3, 2, seed, inputs=2) if seed % 2 else examples.random_profile(4, 3, seed)
    solution = solve_distributed(run_protocol(case.plant, case.K).recordings, case.plant.C, case.K)
    assert error_of(solution, case.plant) < 1e-6 and solution.certificate.is_nash


def test_nothing_of_another_player_reaches_an_agent(run):
    sent, R = [], np.sqrt([2, 3, 5])

    class Eavesdropper(ThreadPoolExecutor):
        def submit(self, task):
            sent.append(pickle.dumps(task))
            return super().submit(pickle.loads(sent[-1]))

    with Eavesdropper() as executor:
        solve_distributed(run.recordings, C, K, R, executor=executor)
    for agent, message in enumerate(sent):
        for i, recording in enumerate(run.recordings):
            secrets = [C[i][0, 0], K[i][0, 0], R[i], recording.u[0][5, 0], recording.x[5, 0]]
            assert [np.float64(secret).tobytes() in message for secret in secrets] == [i == agent] * len(secrets)
        assert not any(M[0, 0].tobytes() in message for M in (CASE.plant.A, *CASE.plant.B))


def test_groups_may_have_cross_weights_inside(run):
    groups, R = [[2, 0], [1]], [[1, 0, 0.5], [0, 2, 0], [0.3, 0, 3]]
    solution = solve_distributed(run_protocol(CASE.plant, K, groups=groups).recordings, C, K, R, groups=groups)
    assert error_of(solution, CASE.plant) < 1e-6 and np.ravel(solution.R) == pytest.approx(np.ravel(R))
    with pytest.raises(InputError, match=r"R\[0\]\[2\] must be zero"):
        solve_distributed(run.recordings, C, K, R)


def test_recording_of_all_inputs_is_refused():
    with pytest.raises(InputError, match="own inputs alone"):
        solve_distributed([invlq.simulate(CASE.plant, K)] * 3, C, K)


def test_failure_names_the_agent_and_keeps_the_rest(run):
    with pytest.raises(AgentError, match="Agent 2.*FileNotFoundError") as caught:
        solve_distributed([run.recordings[0], partial(open, "absent.npz"), run.recordings[2]], C, K)
    assert list(caught.value.failures) == [1]
    assert_all_close(caught.value.results[2].Q, solve_distributed(run.recordings, C, K).Q[2:], 1e-12)
    with pytest.raises(InputError, match="gamma = 50 diverges for player 3") as caught:
        solve_distributed(run.recordings, C, K, gamma=[None, None, 50])
    advised = float(re.search(r"such as gamma=(\S+),", str(caught.value))[1])
    assert solve_distributed(run.recordings, C, K, gamma=[None, None, advised]).certificate.is_nash


def test_agent_that_cannot_excite_the_state_uses_several_recordings():
    plant, gains = invlq.Plant(-np.eye(3), list(np.eye(3)), list(np.eye(3))), [1, 1, 1]

    def record(i, seed):
        run = invlq.simulate(plant, gains, duration=4, players=[i], seed=seed)
        return Recording(run.t, run.x, [run.u[i]])

    with pytest.raises(ExcitationError, match="do not excite the whole state.*different initial states"):
        solve_distributed([record(i, 0) for i in range(3)], plant.C, gains)
    recordings = [[record(i, seed) for seed in range(4)] for i in range(3)]
    assert error_of(solve_distributed(recordings, plant.C, gains), plant) < 1e-6


def test_long_runs_show_progress(run, monkeypatch, capsys):
    monkeypatch.setattr("invlq._base.tasks._QUIET_SECONDS", 0)
    solve_distributed(run.recordings, C, K)
    assert "1/3" in capsys.readouterr().err


def test_executors_agree_and_workers_load_their_own_data(run, client, tmp_path):
    loaders = []
    for i, recording in enumerate(run.recordings):
        np.savez(tmp_path / f"{i}.npz", t=recording.t, x=recording.x, u=recording.u[0])
        loaders.append(partial(invlq.read_recording, tmp_path / f"{i}.npz", "t", "x", "u"))
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for executor in (pool, client):
            assert_all_close(
                solve_distributed(loaders, C, K, executor=executor).Q, solve_distributed(run.recordings, C, K).Q, 1e-8
            )


def test_twenty_players_on_two_workers(client):
    case = examples.random_profile(4, 20)
    solution = solve_distributed(run_protocol(case.plant, case.K).recordings, case.plant.C, case.K, executor=client)
    assert invlq.verify(invlq.Game(case.plant, solution.Q, solution.R), case.K).is_nash
    assert error_of(solution, case.plant) < 1e-6


def test_run_survives_a_stopped_worker(run, client, tmp_path):
    marker, recording = tmp_path / "stopped", run.recordings[1]

    def stop_once():
        if not marker.exists():
            marker.touch()
            os._exit(1)
        return recording

    solution = solve_distributed([run.recordings[0], stop_once, run.recordings[2]], C, K, executor=client)
    assert marker.exists()
    assert_all_close(solution.Q, solve_distributed(run.recordings, C, K).Q, 1e-8)


def test_agents_disagree_on_an_edited_gain_but_not_on_a_rounded_one(run):
    assert solve_distributed(run.recordings, C, [K_i.round(4) for K_i in K]).certificate
    with pytest.warns(
        invlq.DataWarning, match="Agent 2 disagrees with agent 1 and agent 3.*not the one that was played"
    ):
        found = solve_distributed(run.recordings, C, [K[0], 1.05 * K[1], K[2]])
    assert not found.certificate
    true = invlq.verify(invlq.Game(CASE.plant, found.Q, found.R), found.K).gain_error
    assert found.certificate.data_error[::2] == pytest.approx(true[::2], rel=0.01)  # the others answered the old gain


def test_swapped_recordings_are_not_certified_and_stay_so_in_a_file(tmp_path):
    plant, gains = invlq.Plant([[0, 1], [-2, -1]], [[0, 1], [0.3, 1]]), [[2, 1], [1, 0.5]]
    with pytest.warns(invlq.DataWarning, match="Agent 1 disagrees with agent 2.*another order"):
        found = solve_distributed(run_protocol(plant, gains).recordings[::-1], None, gains)
    invlq.save(tmp_path / "found.json", found)
    assert not found.certificate and not invlq.load(tmp_path / "found.json").certificate


@pytest.mark.filterwarnings("ignore::invlq.DataWarning")
@pytest.mark.parametrize("noise", [1e-6, 1e-3])
def test_noise_is_not_taken_for_disagreement(noise, run):
    rng = np.random.default_rng(0)
    noisy = [Recording(log.t, rng.normal(log.x, noise * log.x.std(axis=0)), log.u) for log in run.recordings]
    assert not any("disagrees" in note for note in solve_distributed(noisy, C, K).notes)


@pytest.mark.parametrize("seed", range(3))
def test_rounded_gains_are_named_with_a_tolerance_that_works(seed):
    case = examples.random_game(2, 2, seed=seed)
    recordings, rounded = invlq.run_protocol(case.plant, case.K).recordings, [K_i.round(2) for K_i in case.K]
    with pytest.warns(invlq.DataWarning, match="most likely the gains are rounded") as caught:
        invlq.solve_distributed(recordings, None, rounded)
    tolerance = float(re.search(r"tolerance=([\d.]+\d)", str(caught[0].message))[1])
    assert invlq.solve_distributed(recordings, None, rounded, tolerance=tolerance).certificate.is_nash


def test_what_a_loader_drops_on_a_worker_reaches_the_caller(run, client, tmp_path):
    loaders = []
    for i, recording in enumerate(run.recordings):
        x = recording.x.copy()
        x[900 : 900 + 5 * (i == 1)] = np.nan
        np.savez(tmp_path / f"{i}.npz", t=recording.t, x=x, u=recording.u[0])
        loaders.append(partial(invlq.read_recording, tmp_path / f"{i}.npz", "t", "x", "u"))
    for executor in client, None:
        with pytest.warns(invlq.DataWarning, match="5 incomplete row") as caught:
            solution = solve_distributed(loaders, C, K, executor=executor)
        assert len(caught) == 1 and re.match("Agent 2: .*5 incomplete row", solution.notes[0])
