"""The recordings of brains-py, with the configuration that lies beside them."""

import re
from dataclasses import replace

import numpy as np

from protocols.formats.body import Body
from protocols.formats.cells import is_number
from protocols.formats.format import DataFile, TextFormat
from protocols.formats.headings import Heading
from protocols.formats.sheet import Sheet
from protocols.formats.table import Table
from protocols.formats.text import decode_text

_COLUMN = re.compile(r"(input|output) *(\d+)", re.IGNORECASE)
_NUMBER = r"-?\d+\.?\d*(?:[eE][+-]?\d+)?"
_SAMPLE_RATE = re.compile(rf"""activation_sampling_frequency["']?\s*:\s*({_NUMBER})""")
# One number, or a list of them in JSON's brackets or after YAML's dashes.
_AMPLIFICATION = re.compile(rf"""\bamplification["']?\s*:((?:(?:[\s,\[]|- )*{_NUMBER})+)""")
_REMARKS = re.compile(r"""\b(gain_info|inverted_output)["']?\s*:[ \t]*["']?([^"',\n]+)""")


class BrainsPy(TextFormat):
    """IO.dat: inputs in V, and outputs that are the amplifier's volts times `amplification`.

    That factor is meant to give nA. Where it is 1, the numbers are still the amplifier's volts.
    """

    name = "brains-py"

    def read_sheet(self, sheet: Sheet, file: DataFile) -> Table | None:
        for at, line in enumerate(sheet.head):
            names = [name.strip('" ') for name in re.split(r"[,;\t]", line.strip('#,; \t"'))]
            if (
                line.lstrip('"').startswith("#")
                and names[1:]
                and all(map(_COLUMN.fullmatch, names))
            ):
                return self._recording(sheet, at, names)
            if sheet.rows[at] and all(map(is_number, sheet.rows[at])):
                break
        return None

    def _recording(self, sheet: Sheet, at: int, names: list[str]) -> Table:
        path = sheet.path.with_name("sampler_configs.json")
        # The file may be YAML with Python object tags, which no loader should be trusted with.
        config = decode_text(path.read_bytes(), path) if path.is_file() else ""
        stated = _AMPLIFICATION.search(config)
        factors = [float(factor) for factor in re.findall(_NUMBER, stated[1])] if stated else []
        outputs = [name for name in names if name.casefold().startswith("output")]
        scaled = dict(zip(outputs, factors * len(outputs), strict=False))
        headings = [
            Heading(name, "nA" if name in outputs and scaled.get(name) != 1 else "V")
            for name in names
        ]
        table = Body(sheet, at + 1, headings).read(self.name)
        columns = tuple(
            replace(one, unit_from="custom") if one.name in outputs and not factors else one
            for one in table.columns
        )
        metadata = {key: value.strip() for key, value in _REMARKS.findall(config)}
        if factors:
            metadata["amplification"] = ", ".join(f"{factor:g}" for factor in factors)
        table = replace(table, columns=columns, metadata=metadata)
        if 1 in factors and metadata.get("inverted_output", "").casefold() == "true":
            table = table.with_warning(
                f"{path} says that the output was inverted already, so the gain is positive."
            )
        rates = {float(rate) for rate in _SAMPLE_RATE.findall(config)}
        if len(rates) == 1 and min(rates) > 0:
            return table.with_time(np.arange(len(table)) / rates.pop())
        if config:
            return table.with_warning(f"{path} gives no single activation_sampling_frequency.")
        return table
