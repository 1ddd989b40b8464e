"""Runs in other processes: in parallel, interrupted, and on a cluster."""

import os
import signal
import subprocess
import sys
import time
from functools import partial

import gymnasium as gym
import pytest
from filelock import FileLock

from oomi_gym import compare
from oomi_gym.experiments import Contender, Results
from oomi_gym.experiments.roster import ROSTER
from oomi_gym.experiments.runs import Job
from oomi_gym.experiments.workers import on_cluster

ASKED = {"steps": 1200, "seeds": 2, "episodes": 3, "progress": False}


def without_seconds(results):
    assert not results.failures
    return [point | {"seconds": 0} for point in results.curves]


@pytest.fixture(scope="module")
def in_this_process():
    return without_seconds(
        compare("NineRoomsStochastic-v0", "oomi,q-learning,ppo", workers=1, **ASKED)
    )


def test_two_workers_give_the_same_results(in_this_process):
    results = compare("NineRoomsStochastic-v0", "oomi,q-learning,ppo", workers=2, **ASKED)
    assert without_seconds(results) == in_this_process


def test_a_cluster_gives_the_same_results_without_a_shared_disk(
    in_this_process, tmp_path, monkeypatch
):
    from distributed import LocalCluster

    (tmp_path / "workers").mkdir()
    monkeypatch.chdir(tmp_path / "workers")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        monkeypatch.chdir(tmp_path)
        address = cluster.scheduler_address
        results = compare(
            "NineRoomsStochastic-v0", "oomi,q-learning,ppo", scheduler=address, out="out", **ASKED
        )
        (tmp_path / "map.txt").write_text("S.\n.G\n")
        drawn = compare(("GridMap-v0", {"map": "map.txt"}), "oomi", scheduler=address, **ASKED)
    assert without_seconds(results) == in_this_process
    assert drawn.rows[0]["episode_length"] == 2
    assert not list((tmp_path / "workers").iterdir())


def test_a_worker_that_dies_loses_only_its_own_run():
    def deadly(task):
        os._exit(1)

    results = compare("NineRooms-v0", ["random", Contender("deadly", deadly)], workers=2, **ASKED)
    assert [row["agent"] for row in results.rows] == ["random"] * 2
    assert [key[1] for key in results.failures] == ["deadly"] * 2


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_the_same_command_resumes(tmp_path, stop):
    start = (
        "import signal as s, oomi_gym.cli as c; s.signal(s.SIGINT, s.default_int_handler); c.main()"
    )
    line = "compare NineRooms-v0 --agents q-learning --steps 30000 --seeds 8 --workers 2 --out out"
    command = [sys.executable, "-c", start, *line.split()]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as child:
        while not list(tmp_path.glob("out/runs/*.json")):
            assert child.poll() is None
            time.sleep(0.01)
        child.send_signal(stop)
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/runs/*.json")}
    assert 0 < len(finished) < 8
    again = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert f"{len(finished)} finished earlier" in again.stderr
    assert {path: path.stat().st_mtime_ns for path in finished} == finished
    assert len(Results.load(tmp_path / "out").rows) == 8


def test_the_only_run_cannot_kill_the_command():
    deadly = Contender("deadly", lambda task: os._exit(1))
    results = compare("NineRooms-v0", deadly, workers=2, **ASKED | {"seeds": 1})
    assert "the worker process died" in str(results)


def test_a_worker_that_is_still_importing_leaves_with_the_command(tmp_path):
    """The worker holds a lock for as long as it lives."""
    (tmp_path / "slow.py").write_text(
        "import filelock, multiprocessing, pathlib, time\n"
        "def build(task): pass\n"
        "if multiprocessing.current_process().name != 'MainProcess':\n"
        "    with filelock.FileLock('alive'):\n"
        "        pathlib.Path('importing').touch()\n"
        "        time.sleep(120)\n"
    )
    code = "import oomi_gym; oomi_gym.compare('CartPole-v1', 'slow:build', seeds=1, workers=2)"
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path) as child:
        while not (tmp_path / "importing").exists():
            assert child.poll() is None
            time.sleep(0.02)
        child.kill()
    with FileLock(tmp_path / "alive", timeout=30) as lock:
        assert lock.is_locked


def test_a_cluster_forgets_each_run_once_it_is_stored():
    """It would repeat a run that it remembers, if the worker with the result left."""
    from distributed import Client

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    make_env = partial(gym.make, "NineRooms-v0")
    jobs = [Job("rooms", make_env, 0.9, ROSTER["random"], seed, 10) for seed in range(3)]
    with Client(processes=False, n_workers=1, threads_per_worker=1, **local) as client:
        outcomes = on_cluster(jobs, client)
        assert all(isinstance(next(outcomes)[1], dict) for _ in jobs)
        deadline = time.monotonic() + 30
        while client.cluster.scheduler.tasks:
            assert time.monotonic() < deadline
            time.sleep(0.02)
