"""The same work on a real Dask scheduler and two workers, started here on the loopback interface."""

import json
import operator
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import psutil
import pytest
from support import cli

from qlest.errors import DeckError
from qlest.workers import cluster
from qlest.workers.process import OutOfTime, WorkerLost

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def start(stack, folder, *args):
    command = [sys.executable, "-m", "dask", *args, *LOOPBACK, "--scheduler-file", "scheduler.json"]
    env = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(folder)}
    process = stack.enter_context(subprocess.Popen(command, cwd=folder, env=env, stderr=subprocess.DEVNULL))
    stack.callback(process.kill)
    return process


def until(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def address_in(folder):
    file = folder / "scheduler.json"
    until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
    return json.loads(file.read_text())["address"]


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    """The cluster runs in a folder of its own, so it cannot see a project's files by their paths."""
    folder = tmp_path_factory.mktemp("cluster")
    with ExitStack() as stack:
        start(stack, folder, "scheduler", "--port", "0")
        for _ in range(2):
            start(stack, folder, "worker", "--nthreads", "1", "--no-nanny")
        with cluster.Cluster(address_in(folder)) as first:
            first.client.wait_for_workers(2, timeout=90)
        yield address_in(folder)


def test_a_study_on_a_cluster_is_the_same_study(address, project):
    Path("decks/lost.yaml").write_text(Path("decks/wet/forced.yaml").read_text())
    study = "batch", "decks", "--sweep", "constants.K=1,2,3", "-o"
    assert cli(*study, "there", "--scheduler", address).exit_code == 2
    cli(*study, "here", "-j", 1)
    here, there = (
        {path.relative_to(folder): path.read_text() for path in Path(folder).rglob("[!.]*.*")}
        for folder in ("here", "there")
    )
    assert there == here and len(there) == 7
    assert there[Path("summary.csv")].count("there is no file decks/rain.csv") == 3
    Path("decks/lost.yaml").unlink()
    assert "6 already up to date" in cli(*study, "there", "--scheduler", address).stdout
    cli("check", "--update")
    assert "2 passed" in cli("check", "--scheduler", address).stdout


def test_a_crash_or_a_time_limit_spares_the_dask_workers(address):
    with cluster.Cluster(address, time_limit=0.5) as executor:
        before = executor.client.run(os.getpid)
        functions = [partial(os._exit, 1), partial(time.sleep, 600), os.getppid]
        crashed, stopped, parent = executor.in_order(operator.call, functions)
        assert isinstance(crashed, WorkerLost) and isinstance(stopped, OutOfTime)
        assert executor.client.run(os.getpid) == before and parent in before.values()


def test_leaving_stops_what_is_running(address):
    with cluster.Cluster(address) as executor:
        hosts = [psutil.Process(pid) for pid in executor.client.run(os.getpid).values()]
        next(executor.completed(time.sleep, [0, 600, 600]))
        assert any(host.children() for host in hosts)
    until(lambda: not any(host.children() for host in hosts))


def test_another_version_is_refused(address, monkeypatch):
    monkeypatch.setattr(cluster, "code_fingerprint", lambda: "other")
    with cluster.Cluster(address) as executor, pytest.raises(DeckError, match="the same version"):
        next(executor.in_order(abs, [1]))


def test_a_worker_that_hangs_does_not_hold_the_end_of_a_run(address, monkeypatch):
    executor = cluster.Cluster(address)
    frozen = psutil.Process(next(iter(executor.client.run(os.getpid).values())))
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    frozen.suspend()
    try:
        executor.close()
    finally:
        frozen.resume()
    assert executor.client.status != "running"


def test_a_scheduler_that_does_not_answer(project, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        result = cli("batch", "decks", "-o", "out", "--scheduler", f"127.0.0.1:{silent.getsockname()[1]}")
    assert result.exit_code == 2 and "cannot reach a Dask scheduler" in result.stderr


def test_a_missing_extra_gives_the_install_command(project, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert '".[cluster]"' in cli("batch", "decks", "-o", "out", "--scheduler", "unused").stderr
