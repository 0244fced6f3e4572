"""EDF, EDF+ and BDF, through edfio."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from neurorelay.signals._trace import Trace, UnusableError, note


def read_edf(path: Path) -> list[Trace]:
    import edfio

    # The first bytes tell the two apart; the suffix is sometimes wrong.
    with path.open("rb") as file:
        version = file.read(8)
    is_bdf = version == b"\xffBIOSEMI"
    if not is_bdf and version.strip(b" \0") != b"0":
        raise UnusableError("not an EDF or BDF file; check its format and suffix")
    try:
        read = edfio.read_bdf if is_bdf else edfio.read_edf
        recording = read(path, header_encoding="latin-1")
        traces = [_trace(signal) for signal in recording.signals]
        if recording.reserved[3:5] == "+D" and not recording.is_continuous:
            note("the recording has pauses; its parts are played end to end")
    except (ValueError, ArithmeticError, LookupError, UnboundLocalError) as error:
        raise UnusableError(f"damaged or cut short ({error}); export it again") from None
    if is_bdf and any(trace.label == "Status" for trace in traces):
        note("left out, as it holds trigger bits: Status")
        return [trace for trace in traces if trace.label != "Status"]
    return traces


def _trace(signal: Any) -> Trace:
    # edfio passes counts off as physical values where a range is empty or is no number.
    calibrated = (
        signal.physical_min != signal.physical_max and signal.digital_min != signal.digital_max
    )
    unit = _decode(signal.physical_dimension) if calibrated else None
    return Trace(_decode(signal.label), signal.data, signal.sampling_frequency, unit)


def _decode(field: str) -> str:
    """Headers should be ASCII, but µ turns up in both Latin-1 and UTF-8."""
    with suppress(UnicodeDecodeError):
        field = field.encode("latin-1").decode()
    return field.strip(" \0")
