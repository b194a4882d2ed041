"""The same chunks on a real Dask cluster, on loopback."""

import os
import signal

import pytest
from distributed import LocalCluster
from helpers import shipped

import carcli
from carcli.simulation import running
from carcli.simulation.running import Execution
from carcli.simulation.simulate import simulate_study
from carcli.spec.loading import load_spec

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
    "silence_logs": 60,
}


@pytest.mark.long
def test_when_the_last_worker_leaves_the_run_warns_stops_and_can_resume(tmp_path, monkeypatch):
    monkeypatch.setattr(running, "WORKER_WAIT_SECONDS", 1)
    own, said, kept = shipped("unequal-ratio", replicates=200_000), [], tmp_path / "checkpoint"
    with LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster:
        execution = Execution(
            None, cluster.scheduler_address, kept, lambda done, *_: done and cluster.scale(0), said.append
        )
        with pytest.raises(carcli.AnalysisError, match="No worker joined the cluster in 1 s.*resumes"):
            simulate_study(*load_spec(own), execution)
    assert [notice.code for notice in said] == ["no_workers"] and kept.read_text().strip()


@pytest.mark.long
def test_a_cluster_gives_the_local_result_even_if_a_worker_dies():
    own, killed = shipped("unequal-ratio", replicates=40_000), []
    with LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster:

        def kill_one(done, total, resumed):
            if done and not killed:
                killed.append(done / total)
                os.kill(cluster.workers[0].pid, signal.SIGKILL)

        remote = simulate_study(*load_spec(own), Execution(scheduler=cluster.scheduler_address, progress=kill_one))
    assert 0 < killed[0] < 0.5
    assert remote.operating.equals(carcli.simulate(own, workers=1).operating)


def test_an_address_that_is_not_a_scheduler():
    with pytest.raises(carcli.InputError, match="--scheduler: cannot connect"):
        carcli.simulate(shipped("unequal-ratio", replicates=10), scheduler="nonsense://127.0.0.1:1")
