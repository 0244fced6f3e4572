"""The `run` document: all that is needed to make sense of a run's blocks."""

import json
from dataclasses import dataclass, field, fields
from datetime import datetime
from typing import Any

from .._errors import RecordingError
from ._plausible import are_counts, fits

FORMAT = 1


def limit_fields(samples: int | None, samples_per_frame: int) -> dict[str, Any]:
    """A duration as a description holds it."""
    frames = samples and -(-samples // samples_per_frame)
    return {"sample_limit": frames, "spare_samples": -(samples or 0) % samples_per_frame}


@dataclass(frozen=True)
class RunDescription:
    """One start of capture, and where it lies in the recording.

    Places and lengths count frames, which are samples only where a frame holds one.
    """

    recording: int
    boot: int
    run: int
    chip: str
    settings: dict[str, Any]
    start_time: datetime | None
    """Of the recording's sample 0, with its UTC offset. None where no host's clock reaches it."""
    time_zone: str
    board: dict[str, str]
    """Its kind, serial, firmware and runtime, and this boot's reset_cause and reset_detail."""
    host_version: str
    emulator: dict[str, Any] | None = None
    """None on real hardware."""
    config: dict[str, Any] = field(default_factory=dict)
    registers: dict[str, int] = field(default_factory=dict)
    """What was written to the chip, and read back."""
    first_sample: int = 0
    """Where the run's frame 0 lies in the recording."""
    gap_cause: str | None = None
    """Why samples are missing between the previous run and `first_sample`."""
    gap_bound: int = 0
    """That gap's length is an estimate, good to ± this many samples."""
    sample_limit: int | None = None
    """The recording is clipped to this many samples."""
    gap_start: int | None = field(default=None, compare=False)
    """Where that gap begins. The writer fills it in, so later damage is not blamed on its cause."""
    gap_unknown: bool = False
    """Nothing bounds that gap's length, which is merely the least that it can be."""
    from_card: bool = False
    """No recorder saw this run, so each offload places it anew by all that is known."""
    recorder_bound: int | None = None
    """The `gap_bound` that the recorder gave, where an offload has changed the gap since."""
    utc_offset_s: int = 0
    """Of a run from a card: the offset of `time_zone`."""
    elsewhere: list[list[int]] = field(default_factory=list)
    """The first and stop frames of stretches in card files that an offload was not given."""
    spare_samples: int = 0
    """How many samples at the end of `sample_limit`'s last frame lie past the duration."""
    model: str | None = None
    """The SHA-256 of the trained model, which is the `model` document."""
    own_chip: dict[str, Any] | None = None
    """Of a chip that is not built in: its `file`, its plugin's `package`, its plain `frames`."""

    def __post_init__(self) -> None:
        if self.start_time and self.start_time.utcoffset() is None:
            raise ValueError("start_time needs a UTC offset")
        counts = (self.first_sample, self.gap_bound, self.sample_limit or 0, self.gap_start or 0)
        if not all(isinstance(n, int) and n >= 0 for n in (*counts, self.spare_samples)):
            raise ValueError(f"sample counts must be whole and not negative: {counts}")

    def _checked(self) -> "RunDescription":
        counts = [self.first_sample, self.gap_bound, self.gap_start or 0, self.recorder_bound or 0]
        counts += [frame for first, stop in self.elsewhere for frame in (first, stop)]
        if not are_counts(*counts) or not are_counts(self.sample_limit or 0, below=1 << 64):
            raise ValueError("a count is impossible")
        return self

    @property
    def kind(self) -> tuple[object, ...]:
        """What all runs of one recording share."""
        return self.chip, self.settings, self.model, self.own_chip

    def duration_samples(self, samples_per_frame: int) -> int | None:
        """The duration that was asked for."""
        return self.sample_limit and self.sample_limit * samples_per_frame - self.spare_samples

    def to_json(self) -> str:
        start_time = self.start_time and self.start_time.isoformat()
        values = {"format": FORMAT, **vars(self), "start_time": start_time}
        # A TOML configuration may hold dates, which JSON lacks.
        return json.dumps(values, separators=(",", ":"), default=str)

    @classmethod
    def from_json(cls, text: str, source: object = "this recording") -> "RunDescription":
        try:
            values = json.loads(text)
            if values["format"] > FORMAT:
                raise RecordingError(
                    f"{source} is in recording format {values['format']}, and this version reads "
                    f"up to format {FORMAT}; upgrade neurorelay"
                )
            if values["start_time"] is not None:
                values["start_time"] = datetime.fromisoformat(values["start_time"])
            known = [key for key in fields(cls) if key.name in values]
            for key in known:
                if not fits(values[key.name], key.type):
                    raise ValueError(f"its {key.name} is of the wrong kind")
            return cls(**{key.name: values[key.name] for key in known})._checked()
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            raise RecordingError(
                f"{source} has a run description that cannot be read ({error}); "
                "open it with the software that wrote it"
            ) from error
