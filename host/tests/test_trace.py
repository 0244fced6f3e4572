"""Traces of a link's traffic, and their text."""

import pytest

from neurorelay import NeurorelayWarning, SettingError
from neurorelay._trace_text import trace_lines
from neurorelay.links import open_link
from neurorelay.links.trace import Kind, Record, read_trace
from neurorelay_protocol import packets


def messages(records, **options):
    return [line.split(maxsplit=2)[2] for line in trace_lines(records, **options)]


def test_the_first_version_still_prints(cli, fixtures):
    lines = cli.ok("trace", fixtures / "trace-v1.trace").stdout.splitlines()
    shown = [line.split(maxsplit=2)[2] for line in lines]
    assert shown[0].startswith("- opened socket://")
    assert shown[-1] == "- closed"
    for wanted in ("line_code=ddr bit_rate_hz=32000", "cause=slip", "< damage", "< block data"):
        assert any(wanted in line for line in shown), wanted
    brief = messages(read_trace(fixtures / "trace-v1.trace"), samples=False)
    assert brief == [line for line in shown if not line.startswith("< block data")]


def test_every_message_has_a_line(protocol_vectors):
    for vector in protocol_vectors:
        [line] = messages([Record(Kind.RECEIVED, 1, 0, vector["packet"])])
        assert line.isprintable()
        assert not any(word in line for word in ("Container", "malformed", "damage")), line


def test_text_and_damage_are_told_apart_however_they_are_cut():
    done = packets.encode("done", request=7)
    stream = b"MemoryError: no room\r\n" + done + b"\x1b[2J" + done + done[:9]
    for size in (1, len(stream)):
        pieces = [stream[at : at + size] for at in range(0, len(stream), size)]
        assert messages(Record(Kind.RECEIVED, 1, 0, piece) for piece in pieces) == [
            "< printed MemoryError: no room",
            "< done #7",
            "< damage 4 bytes, no packet starts here: 1b5b324a",
            "< done #7",
            f"< damage 9 bytes, cut short: {done[:9].hex()}",
        ]


def test_a_key_is_never_written_even_where_it_is_echoed(tmp_path, monkeypatch):
    key, path = bytes(range(0x30, 0x50)), tmp_path / "pair.trace"
    command = packets.escape(packets.encode("set_key", request=1, boot=2, key=key, name="rat"))
    monkeypatch.setenv("NEURORELAY_TRACE", str(path))
    link, echoed = open_link("loop://"), b""
    link.write(command)
    while len(echoed) < len(command):
        echoed += link.read()
    link.close()
    assert echoed == command
    stored = b"".join(record.data for record in read_trace(path))
    assert not any(key[at : at + 4] in stored for at in range(29))
    assert command[-5:] not in stored  # its checksum
    assert messages(read_trace(path))[1] == "> set_key #1 boot=0x2 key=(withheld) name='rat'"


def test_other_files_are_refused_and_left_alone(tmp_path, monkeypatch, fixtures):
    path, whole = tmp_path / "file", (fixtures / "trace-v1.trace").read_bytes()
    monkeypatch.setenv("NEURORELAY_TRACE", str(path))
    path.write_text("notes")
    with pytest.raises(SettingError, match="is not a trace"):
        open_link("loop://")
    assert path.read_text() == "notes"
    for content, said in [(whole[:16] + b"\2", "version 2"), (whole + b"\xff" * 20, "damaged at")]:
        path.write_bytes(content)
        with pytest.raises(SettingError, match=said):
            list(read_trace(path))
    path.write_bytes(whole[:-3])
    with pytest.warns(NeurorelayWarning, match="ends within a record"):
        assert len(list(read_trace(path))) > 20


def test_following_waits_for_the_rest_of_a_record(tmp_path, monkeypatch, fixtures):
    path, whole = tmp_path / "live", (fixtures / "trace-v1.trace").read_bytes()
    path.write_bytes(whole[:25])
    monkeypatch.setattr("time.sleep", lambda _: path.write_bytes(whole))
    assert next(read_trace(path, follow=True)).data.startswith(b"socket://")
