"""A run that a test lets go on point by point, in a thread of its own."""

import threading
from contextlib import contextmanager

import nanotwin
from tests.runs.toy import Resistor

HOSTILE = '<img src=x onerror="window.hacked=1"><b>µ-chip</b>'


def sweep(gates=4, biases=5, **keys):
    return nanotwin.Sweep(
        axes=[
            {"electrode": "U1", "values": {"start": 0, "stop": 0.3, "points": gates}},
            {"electrode": "U0", "values": {"start": -0.05, "stop": 0.05, "points": biases}},
        ],
        repeats=8,
        **keys,
    )


@contextmanager
def stepped(experiment, out, **device):
    """Give a function that measures up to a number of points, and waits until they are stored."""
    state, changed = {"allowed": 0, "done": -1}, threading.Condition()

    def pause(done, expected):
        with changed:
            state["done"] = done
            changed.notify_all()
            changed.wait_for(lambda: done == 0 or done < state["allowed"])

    def measure_to(count):
        with changed:
            state["allowed"] = count
            changed.notify_all()
            assert changed.wait_for(lambda: state["done"] >= count, timeout=120)

    arguments = (experiment, Resistor(**device), out)
    thread = threading.Thread(target=nanotwin.run, args=arguments, kwargs={"progress": pause})
    thread.start()
    try:
        yield measure_to
    finally:
        with changed:
            state["allowed"] = float("inf")
            changed.notify_all()
        thread.join()
