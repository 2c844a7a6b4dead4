"""A lab that serves for days keeps a bounded memory."""

import gc
import tracemalloc

from instruments.virtual import Fault
from tests.virtual.clients import open_desk


def test_old_entries_are_dropped_but_the_peak_and_the_file_keep_them(tmp_path):
    with open_desk(history=3, log_file=tmp_path / "log.csv") as desk:
        source = desk.open("U1")
        for millivolts in range(9, 0, -1):
            source.query(f":OUTP 1;:SOUR:LEV {millivolts}e-3;*OPC?")
        assert [entry.high for entry in desk.lab.voltage_log] == [0.003, 0.002, 0.001]
        assert len(desk.lab.messages) == 3
        assert desk.lab.peak_voltage() == desk.lab.peak_voltage("U1") == 0.009
    assert len((tmp_path / "log.csv").read_text(encoding="utf-8").splitlines()) == 1 + 9


def test_memory_stops_growing_whatever_the_traffic():
    def traffic(numbers):
        for number in numbers:
            desk.lab.inject(Fault.OVERLOAD)
            generator.query(f"FREQ {1000 + number};*TRG;*OPC?")
            source = desk.open("U1")
            source.query(f":SOUR:LEV {number}e-4;:{'X' * 200}{number};*OPC?")
            desk.sessions.pop().close()
            for _ in range(2):
                meter.query("READ?")
        gc.collect()
        traces = tracemalloc.take_snapshot().filter_traces(
            [tracemalloc.Filter(True, "*/instruments/virtual/*")]
        )
        return sum(trace.size for trace in traces.traces)

    with open_desk(history=20) as desk:
        generator, meter = desk.open("generator"), desk.open("voltmeter")
        generator.write("TRIG:SOUR BUS;:BURS:STAT 1;:OUTP 1")
        desk.lab.send("U1", ":OUTP 1")
        tracemalloc.start()
        try:
            early, late = traffic(range(30)), traffic(range(30, 180))
        finally:
            tracemalloc.stop()
    # With every message and voltage kept, it grows by 110 kB.
    assert late - early < 30_000
