"""Writes an acquisition to disk."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ._acquisition import Acquisition
from ._connection import Connection
from ._detectors.live import LiveDetection
from ._device import Device, LowBatteryError
from ._errors import BoardError, RecordingError
from ._loop.loop import ClosedLoop
from ._marks import Marks
from ._runs import RunStart
from ._session import reset_cause
from ._status import published
from ._version import __version__
from .recording import DiskFullError, LogWriter, RunDescription
from .recording.description import limit_fields

if TYPE_CHECKING:
    from ._unattended.watch import Watch

_PROGRESS_S = 0.5


class Suspended(Exception):
    """The recorder leaves, and the board logs on to its card until another comes."""


@dataclass(frozen=True)
class Progress:
    """How a recording stands."""

    duration_s: float
    """Of the chip's time, gaps included."""
    lost_samples: int
    bytes_per_s: float
    """Written lately, by the computer's clock."""
    disk_free_bytes: int
    disk_left_s: float
    """How much more of the chip's time the disk has room for."""
    trouble: str
    """Why no data is arriving; empty while it is."""


class Recorder:
    def __init__(
        self,
        connection: Connection,
        acquisition: Acquisition,
        writer: LogWriter,
        config: dict[str, Any],
        progress: Callable[[Progress], None] | None,
    ) -> None:
        self._connection = connection
        self._acquisition = acquisition
        self._writer = writer
        self._config = config
        self._progress = progress
        self._reported = (time.monotonic(), 0)
        self.watch: Watch | None = None
        writer.chip = connection.chip

    def run(
        self, device: Device, marks: Marks, detection: LiveDetection | None, loop: ClosedLoop | None
    ) -> None:
        """However it ends, the recording is closed with all that had arrived."""
        acquisition = self._acquisition
        reason = "error"
        try:
            self._write_all(marks, detection, loop)
            reason = "duration" if acquisition.frames == acquisition.frame_limit else "stopped"
            if acquisition.abandoned or (reason == "stopped" and not acquisition.board_has_ended):
                reason = "board lost"
            reason = "low battery" if device.closed_down_volts else reason
        except LowBatteryError:
            reason = "low battery"
            raise
        except KeyboardInterrupt:
            reason = "stopped"
            raise
        except Suspended:
            reason = "suspended"
            raise
        except DiskFullError:
            reason = "disk full"
            raise
        finally:
            frames, gap_cause, gap_bound = acquisition.ending
            self._writer.close(frames, reason, gap_cause, gap_bound)
        self._report()
        if acquisition.abandoned:
            raise BoardError(
                f"no data came until the duration ran out ({acquisition.trouble}); "
                f"{self._writer.folder} holds the rest as a gap; check the board and its cable"
            )
        if not self._writer.descriptions:
            raise BoardError("stopped before the first sample came, so nothing was recorded")

    def _write_all(
        self, marks: Marks, detection: LiveDetection | None, loop: ClosedLoop | None
    ) -> None:
        acquisition, watch = self._acquisition, self.watch
        detecting = detection and detection.running(acquisition.runs, self._writer)
        with (
            published(self._connection, self._writer, lambda: acquisition.trouble),
            detecting or contextlib.nullcontext(),
            marks.kept(acquisition.runs, self._writer.append),
            loop.running(acquisition.runs, self._writer) if loop else contextlib.nullcontext(),
            watch.running(acquisition, self._writer) if watch else contextlib.nullcontext(),
            contextlib.closing(acquisition.run()) as items,
        ):
            for item in items:
                if detection and item is None:
                    detection.keep()
                if loop and item is None:
                    loop.keep()
                if watch and item is None:
                    watch.keep()
                if isinstance(item, RunStart):
                    self._writer.describe(self._description(item))
                elif item:
                    self._store(item.raw)
                elif marks.due:
                    marks.keep(link_is_up=not acquisition.trouble)
                elif time.monotonic() - self._reported[0] >= _PROGRESS_S:
                    self._report()

    def _store(self, raw: bytes) -> None:
        try:
            self._writer.append(raw)
        except RecordingError:
            if self._connection.end_patience_s:  # the card goes on where this disk cannot
                self._acquisition.leave_running()
            raise

    def _description(self, start: RunStart) -> RunDescription:
        connection, hello = self._connection, start.hello
        return RunDescription(
            *start.identity,
            chip=connection.chip.name,
            settings=connection.chip.settings,
            registers=connection.chip.register_values() | connection.raw_registers,
            start_time=start.start_time,
            time_zone=start.start_time.tzname() or "",
            board={
                "kind": hello.board,
                "serial": hello.serial,
                "firmware": hello.firmware,
                "runtime": hello.runtime,
                "reset_cause": reset_cause(hello),
                "reset_detail": hello.reset_detail,
            },
            host_version=__version__,
            emulator=connection.emulator_summary,
            config=self._config,
            first_sample=start.first_sample,
            gap_cause=start.gap_cause,
            gap_bound=start.gap_bound,
            **limit_fields(self._acquisition.sample_limit, connection.chip.samples_per_frame),
            model=connection.chip.model_digest,
            own_chip=connection.chip._kept(),
        )

    def _report(self) -> None:
        then_s, then_bytes = self._reported
        self._reported = now_s, written = time.monotonic(), self._writer.bytes_written
        if not self._progress:
            return
        acquisition, chip = self._acquisition, self._connection.chip
        free_bytes = self._writer.free_bytes()
        samples = acquisition.frames * chip.samples_per_frame
        samples = min(samples, acquisition.sample_limit or samples)
        lost = (acquisition.frames - acquisition.received_frames) * chip.samples_per_frame
        self._progress(
            Progress(
                duration_s=samples / chip.rate_hz,
                lost_samples=min(lost, samples),
                bytes_per_s=(written - then_bytes) / max(now_s - then_s, 1e-6),
                disk_free_bytes=free_bytes,
                disk_left_s=free_bytes / (chip.capture.frame_bytes * chip.capture.frame_rate_hz),
                trouble=acquisition.trouble,
            )
        )
