"""The [wiring] table of a rig file: what each electrode's lead is plugged into."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from protocols.electrodes import PAPER_ELECTRODES, PAPER_OUTPUT
from protocols.settings import Count, Number, Settings

AMPLIFIER = "amplifier"


class Wire(Settings):
    """One lead.

    Attributes
    ----------
    source, channel
        The table of the instrument that sets its voltage, and which of its channels.
    divider
        The volts at that instrument for each volt at the chip.
    meter
        What reads it: the amplifier, or the table of a read-out that it goes to directly.
    port
        Its number on the switch, or on a read-out with several inputs.
    tied
        For a lead that no instrument touches: whether it is grounded or left open.
    """

    source: str | None = None
    channel: Count = 1
    divider: Annotated[Number, Field(ge=1)] = 1.0
    meter: str | None = None
    port: Count | None = None
    tied: Literal["ground", "open"] | None = None

    @model_validator(mode="after")
    def _has_one_meaning(self) -> Self:
        if bool(self.source or self.meter) == bool(self.tied):
            raise ValueError(
                'give it a source, a meter or both, like { source = "dac", channel = 1 }; '
                'or else write "ground" or "open"'
            )
        if self.source is None and (self.channel, self.divider) != (1, 1.0):
            raise ValueError("channel and divider belong to a source, and this lead has none")
        return self


def spelled_out(word: str, sources: list[str]) -> dict[str, str]:
    """Return the keys of a wire that is written as one word."""
    if word in ("ground", "open"):
        return {"tied": word}
    return {"source": word} if word in sources else {"meter": word}


def all_leads(wiring: Mapping[str, Wire], usual_meter: str) -> dict[str, Wire | None]:
    """Return every electrode in order, with None for one that the rig leaves alone.

    A file that uses the paper's names has all eight, and U7 is read unless another lead is.
    """
    leads: dict[str, Wire | None] = dict(wiring)
    if wiring.keys() <= set(PAPER_ELECTRODES):
        leads = dict.fromkeys(PAPER_ELECTRODES) | leads
    if leads.keys() & set(PAPER_ELECTRODES) and not any(wire.meter for wire in wiring.values()):
        if PAPER_OUTPUT in wiring:
            raise ValueError(
                f"wiring.U7: U7 belongs to the {usual_meter}, unless another lead is read; "
                f'name that one like U3 = "{usual_meter}"'
            )
        leads[PAPER_OUTPUT] = Wire(meter=usual_meter)
    return leads
