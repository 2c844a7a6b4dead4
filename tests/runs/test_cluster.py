"""A real cluster of two worker processes on loopback."""

import itertools
import os
import socket
import time
from functools import partial

import pytest

import nanotwin
from nanotwin.cluster import open_mapper
from protocols.errors import DeviceError, InputError
from tests.calibration.chips import CAPACITANCES, chip, curves
from tests.per_element.chip import QUICKEST, START, measure, write_table
from tests.runs.toy import assert_same_points

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 60}
QUIET_HTTP = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}


@pytest.fixture(scope="module")
def cluster():
    # On a busy machine, a killed worker takes longer to return than dask would wait for it.
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "10 minutes"}),
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK, **QUIET_HTTP) as it,
    ):
        yield it


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster, set_as_default=False) as connected:
        connected.wait_for_workers(2)
        yield connected


@pytest.mark.pinned_seed
def test_a_run_equals_the_local_one_although_a_worker_is_killed(cluster, client, tmp_path):
    import psutil

    twin = nanotwin.Twin(network={"lattice": 3}, workers=1)
    sine = nanotwin.Sine(frequency=[1e8 + 1e6 * step for step in range(40)], precision=0.02)
    local = nanotwin.run(sine, twin)
    victim = psutil.Process(next(iter(client.run(os.getpid).values())))

    def kill_midway(done, expected):
        if done == 10:
            victim.kill()

    spread = nanotwin.run(
        sine, twin, tmp_path / "run.h5", scheduler=cluster.scheduler_address, progress=kill_midway
    )

    victim.wait(30)
    assert_same_points(nanotwin.open_run(spread.path).record.points, local.record.points)


@pytest.mark.pinned_seed
def test_a_calibration_equals_the_local_one(cluster, client):
    options = {"data": curves(chip()), "device": chip(), "fix": CAPACITANCES, "budget": 0.3}

    spread = nanotwin.calibrate(**options, scheduler=cluster.scheduler_address)

    assert spread.to_dict() == nanotwin.calibrate(**options, workers=2).to_dict()


@pytest.mark.pinned_seed
@pytest.mark.pinned_seed
def test_a_fit_of_every_element_equals_the_local_one(cluster, client, tmp_path):
    table = write_table(tmp_path / "few.csv", *measure(60, 3))
    options = QUICKEST | {"workers": None, "scheduler": cluster.scheduler_address}

    spread = nanotwin.calibrate(table, START, **options)

    assert spread.twin.settings() == nanotwin.calibrate(table, START, **QUICKEST).twin.settings()


def test_results_keep_their_order_and_few_tasks_are_in_flight(cluster, client):
    drawn = itertools.count()

    def slower_at_first(number):
        time.sleep(0.2 * (number == 0))
        return number, os.getpid()

    with open_mapper(cluster.scheduler_address) as mapper:
        results = mapper(slower_at_first, drawn)
        numbers, workers = zip(*itertools.islice(results, 30), strict=True)
        results.close()

    assert numbers == tuple(range(30))
    assert next(drawn) <= 30 + 8
    assert len(set(workers) - {os.getpid()}) == 2
    plugins = client.run(lambda dask_worker: list(dask_worker.plugins))
    assert not any(name.startswith("nanotwin") for name in itertools.chain(*plugins.values()))


def test_the_function_is_unpacked_once_on_each_worker(cluster):
    with open_mapper(cluster.scheduler_address) as mapper:
        calls = list(
            mapper(partial(lambda seen, item: seen.append(item) or len(seen), []), [0] * 20)
        )
    assert calls.count(1) <= 2


def test_an_error_arrives_as_itself_after_the_results_before_it(cluster):
    def refuse_three(number):
        if number == 3:
            raise InputError("Not three.")
        return number

    results = []
    with open_mapper(cluster.scheduler_address) as mapper, pytest.raises(InputError, match="three"):
        results.extend(mapper(refuse_three, range(6)))
    assert results == [0, 1, 2]


@pytest.mark.parametrize("joins_late", [False, True])
def test_a_worker_with_another_version_is_named(cluster, client, mocker, joins_late):
    def pretend(version):
        from protocols.records.record import software_versions

        software_versions()["nanotwin"] = version

    if joins_late:
        mocker.patch("nanotwin.dask_mapper._check_cluster")
    client.run(pretend, "0.0.1")
    try:
        words = r"Worker tcp://127.* nanotwin: 0\.0\.1"
        with pytest.raises(InputError, match=words), open_mapper(cluster.scheduler_address) as use:
            list(use(abs, [1] * joins_late))
    finally:
        client.run(pretend, nanotwin.__version__)


def test_an_unreachable_scheduler_is_named_and_leaves_no_record(tmp_path, mocker):
    mocker.patch("nanotwin.dask_mapper.CONNECT_TIMEOUT", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(InputError, match=f"No dask scheduler answers at '{address}'"):
            nanotwin.run(nanotwin.Sine(frequency=1e8), out=tmp_path / "a.h5", scheduler=address)
    assert list(tmp_path.iterdir()) == []


def test_a_lost_scheduler_ends_the_work(mocker, caplog):
    mocker.patch("nanotwin.dask_mapper.CONNECT_TIMEOUT", 2.0)
    with distributed.LocalCluster(n_workers=0, **LOOPBACK, **QUIET_HTTP) as empty:

        def items():
            yield from range(2)
            empty.close()

        with pytest.raises(DeviceError, match="lost"), open_mapper(empty.scheduler_address) as use:
            list(use(abs, items()))
    assert "has no workers" in caplog.text
