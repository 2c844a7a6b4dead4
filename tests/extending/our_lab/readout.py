import numpy as np

import nanotwin


class MedianTable(nanotwin.ReadoutTable):
    role = nanotwin.Multimeter

    readings: nanotwin.Count = 3


class Median(nanotwin.Readout):
    name = "median"
    Table = MedianTable
    uses_amplifier = True

    def prepare(self, rack):
        rack.links[self.key].call(lambda meter: meter.configure(5.0, 1))

    def acquire(self, stimulus, rack):
        batches = nanotwin.Batches(stimulus)
        for repeat in range(stimulus.repeats):
            volts = rack.links[self.key].call(lambda meter: meter.readings(self.table.readings))
            batches.add(repeat, np.median(rack.amplifier.to_current(volts)))
        return batches.trace()
