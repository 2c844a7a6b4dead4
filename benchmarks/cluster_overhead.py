"""What a cluster adds to each task, on two worker processes on this machine."""

import time

from distributed import LocalCluster

import nanotwin
from nanotwin.cluster import open_mapper

TASKS = 1000
POINTS = 50


def timed_run(experiment: nanotwin.Sine, **options) -> tuple[float, list]:
    began = time.perf_counter()
    result = nanotwin.run(experiment, workers=1, **options)
    return time.perf_counter() - began, [trace.current.tolist() for trace in result.traces]


def main() -> None:
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        address = cluster.scheduler_address
        with open_mapper(address) as mapper:
            list(mapper(abs, range(20)))
            began, used = time.perf_counter(), time.process_time()
            list(mapper(abs, range(TASKS)))
            wall, cpu = (time.perf_counter() - began) / TASKS, (time.process_time() - used) / TASKS
        print(f"empty task: {wall * 1e3:.2f} ms; {cpu * 1e3:.2f} ms CPU in client and scheduler")

        sine = nanotwin.Sine(frequency=[26e6] * POINTS, repeats=32, periods=100)
        for scheduler in (None, address):
            timed_run(sine.replace(frequency=[26e6] * 8), scheduler=scheduler)
        local, expected = timed_run(sine)
        spread, found = timed_run(sine, scheduler=address)
    print(f"{POINTS} sine points, one local thread: {local / POINTS * 1e3:.1f} ms each")
    print(f"on two workers: {spread / POINTS * 1e3:.1f} ms each, {local / spread:.2f} x as fast")
    print(f"equal traces: {found == expected}")


if __name__ == "__main__":
    main()
