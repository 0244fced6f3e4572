"""The header of an EDF+ file: fixed fields of ASCII, whose numbers have eight characters."""

import math
import unicodedata
from datetime import date, datetime
from fractions import Fraction
from typing import NamedTuple

from .._version import __version__
from ._excerpt import Excerpt
from .config import Config

DIGITAL_RANGE = (-0x8000, 0x7FFF)
YEARS = range(1985, 2085)
MOST_RECORDS = 99_999_999
_RECORD_BYTES = 61_440  # the most that the specification recommends
_LARGEST_RECORD_BYTES = 8 << 20  # EDFlib refuses over 10 MiB, annotations included
_LABEL_CHARACTERS = 16
_SUBJECT_CHARACTERS = 60
_ANNOTATIONS = "EDF Annotations"
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC"
_SIGNAL_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)


class Scale(NamedTuple):
    """A channel's least and greatest digital value, and the microvolts that they stand for."""

    digital: tuple[int, int]
    physical: tuple[str, str]

    @property
    def step_uv(self) -> float:
        low, high = map(float, self.physical)
        return (high - low) / (self.digital[1] - self.digital[0])

    def error_uv(self, uv_per_count: float) -> float:
        """How far a reader's microvolts are from those of the same counts, at worst."""
        ends = zip(self.digital, self.physical, strict=True)
        return max(abs(float(uv) - count * uv_per_count) for count, uv in ends)


class Record(NamedTuple):
    samples: int
    duration_us: int


def scale_of_counts(uv_per_count: float, count_range: tuple[int, int]) -> Scale:
    """One digit is one count. An end that eight characters cannot hold moves out until they can."""

    def error(count: int) -> float:
        return round(abs(float(_number(count * uv_per_count)) / uv_per_count - count), 4)

    least, greatest = count_range
    low = min(range(least, max(2 * least, DIGITAL_RANGE[0]) - 1, -1), key=error)
    high = min(range(greatest, min(2 * greatest, DIGITAL_RANGE[1]) + 1), key=error)
    return Scale((low, high), (_number(low * uv_per_count), _number(high * uv_per_count)))


def scale_of_estimates(uv_per_count: float, count_range: tuple[int, int]) -> Scale:
    """Estimates fall between the counts and can overshoot, so 16 bits span twice the range."""
    peak_uv, top = math.ceil(-2 * count_range[0] * uv_per_count), DIGITAL_RANGE[1]
    return Scale((-top, top), (str(-peak_uv), str(peak_uv)))


def choose_record(rate_hz: Fraction, channels: int, samples: int) -> Record:
    """Whole samples in whole microseconds, so that their quotient is the rate itself."""
    per_us = rate_hz / 1_000_000
    least = Record(per_us.numerator, per_us.denominator)
    if 2 * channels * least.samples > _LARGEST_RECORD_BYTES or not _fits(least.duration_us):
        most_us = min(1_000_000, int(_LARGEST_RECORD_BYTES / (2 * channels) / per_us))
        near = per_us.limit_denominator(most_us)
        return Record(near.numerator, near.denominator)
    most = min(_RECORD_BYTES // (2 * channels * least.samples), 1_000_000 // least.duration_us)
    records = [Record(n * least.samples, n * least.duration_us) for n in range(1, max(most, 1) + 1)]

    def merit(record: Record) -> tuple[bool, bool, int]:
        # Readers divide in floating point. A record that divides the length needs no padding.
        is_exact = record.samples / (record.duration_us / 1e6) == float(rate_hz)
        ends_well = samples % record.samples == 0 and 4 * record.samples >= records[-1].samples
        return is_exact, ends_well, record.samples

    return max(records, key=merit)


def seconds_text(time_us: int) -> str:
    return f"{time_us // 1_000_000}.{time_us % 1_000_000:06d}".rstrip("0").rstrip(".")


def labels_that_fit(labels: list[str], channel_ids: list[int]) -> list[str]:
    """In 16 characters of ASCII. Those that become alike there end in their channel's number."""
    short = [_ascii(label)[:_LABEL_CHARACTERS].strip() for label in labels]
    return [
        label[: _LABEL_CHARACTERS - len(f"#{channel}")] + f"#{channel}"
        if short.count(label) > 1 or label in ("", _ANNOTATIONS)
        else label
        for label, channel in zip(short, channel_ids, strict=True)
    ]


def subject_that_does_not_fit(config: Config) -> str:
    """The id, if the header changes more than its spaces: two animals' might become alike."""
    name = config.subject.subject_id if config.subject else ""
    return "" if _word(name, _SUBJECT_CHARACTERS) == name.replace(" ", "_") else name


def signal_fields(
    excerpt: Excerpt, labels: list[str], scales: list[Scale], record: Record, note_bytes: int
) -> bytes:
    chip = excerpt.recording._chip
    rows: list[tuple[object, ...]] = []
    for at, (label, scale) in enumerate(zip(labels, scales, strict=True)):
        source = f"{chip.name} channel {excerpt.channel_ids[at]}"
        source += ", RECOVERED: an estimate" * excerpt.recovered[at]
        source += ", EMULATED" * excerpt.recording.emulated
        ends = (*scale.physical, *scale.digital)
        rows.append((label, source, "uV", *ends, chip.filtering, record.samples, ""))
    rows.append((_ANNOTATIONS, "", "", -1, 1, *DIGITAL_RANGE, "", note_bytes // 2, ""))
    columns = zip(_SIGNAL_WIDTHS, zip(*rows, strict=True), strict=True)
    return b"".join(_field(value, width) for width, column in columns for value in column)


def file_fields(
    excerpt: Excerpt, config: Config, start: datetime | None, record: Record, records: int
) -> bytes:
    subject, recording = config.subject, excerpt.recording
    patient = "X X X X"
    if subject:
        sex = subject.sex if subject.sex in ("M", "F") else "X"
        code = _word(subject.subject_id, _SUBJECT_CHARACTERS)
        patient = f"{code} {sex} {_day(subject.date_of_birth)} X"
    equipment = "EMULATED_" * recording.emulated + f"{recording.chip}_neurorelay_{__version__}"
    session = f"Startdate {_day(start)} {_word(config.session.session_id, 13)} X {equipment}"
    fields = [
        ("0", 8),
        (patient, 80),
        (session, 80),
        (f"{start:%d.%m.%y%H.%M.%S}" if start else "01.01.8500.00.00", 16),
        (256 * (excerpt.channels + 2), 8),
        ("EDF+C", 44),
        (records, 8),
        (seconds_text(record.duration_us), 8),
        (excerpt.channels + 1, 4),
    ]
    return b"".join(_field(value, width) for value, width in fields)


def _fits(duration_us: int) -> bool:
    return len(seconds_text(duration_us)) <= 8


def _number(value: float) -> str:
    texts = (f"{value:.{decimals}f}" for decimals in range(6, -1, -1))
    text = next(text for text in texts if len(text) <= 8)
    return text.rstrip("0").rstrip(".") if "." in text else text


def _day(day: date | None) -> str:
    return f"{day.day:02d}-{_MONTHS.split()[day.month - 1]}-{day.year:04d}" if day else "X"


def _word(text: str | None, most: int) -> str:
    return _ascii(text or "X").replace(" ", "_")[:most] or "X"


def _ascii(text: str) -> str:
    """Accents are dropped, and any other character outside ASCII becomes an underscore."""
    letters = unicodedata.normalize("NFKD", text).replace("\u03bc", "u")
    return "".join(c if " " <= c <= "~" else "_" for c in letters if not unicodedata.combining(c))


def _field(value: object, width: int) -> bytes:
    return _ascii(str(value))[:width].ljust(width).encode()
