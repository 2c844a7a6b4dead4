"""Properties of the reader of binary blocks."""

from io import BytesIO

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyvisa.util import to_ieee_block

from instruments.drivers.scpi import ReplyError, read_block

seeded = settings(derandomize=True, database=None, deadline=None)
payloads = st.lists(st.sampled_from(b"\n\r#0\x00\xff") | st.integers(0, 255), max_size=300)
terminators = st.sampled_from([b"", b"\n", b"\r\n"])


@seeded
@given(payloads, terminators, st.binary(max_size=20))
def test_a_block_is_read_whole_and_nothing_after_it(payload, terminator, following):
    stream = BytesIO(to_ieee_block(payload, "B") + terminator + following)
    assert read_block(stream.read, terminator) == bytes(payload)
    assert stream.read() == following


@seeded
@given(payloads, terminators, st.data())
def test_a_block_that_is_cut_short_is_refused(payload, terminator, data):
    whole = to_ieee_block(payload, "B") + terminator
    length = data.draw(st.integers(0, len(whole) - 1))
    with pytest.raises(ReplyError):
        read_block(BytesIO(whole[:length]).read, terminator)


@seeded
@given(st.from_regex(rb"#?[0-3]?[-+ 0-9]{0,3}[a-z\n]{0,12}", fullmatch=True))
def test_any_bytes_give_the_declared_length_or_a_reply_error(noise):
    try:
        block = read_block(BytesIO(noise).read, b"\n")
    except ReplyError:
        return
    assert len(block) == int(noise[2 : 2 + int(noise[1:2])])


def test_an_absurd_length_is_refused_without_waiting_for_it():
    stream = BytesIO(b"#9999999999abc")
    with pytest.raises(ReplyError, match="length"):
        read_block(stream.read, b"\n")
    assert stream.read() == b"abc"
