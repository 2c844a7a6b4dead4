import numpy as np

import nanotwin


class Packed(nanotwin.Format):
    name = "packed"
    suffixes = (".pk",)

    def read(self, file):
        if not file.start.startswith(b"PACKED01"):
            return None
        bias, current = np.fromfile(file.path, offset=8).reshape(2, -1)
        columns = {"U0 (mV)": bias, "I (pA)": current}
        return nanotwin.Table.from_columns(file.path, columns, {"Temperature": "4.2 K"})
