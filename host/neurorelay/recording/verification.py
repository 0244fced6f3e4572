"""Checks every byte of a recording, and that nothing is missing from it."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field

from ._spikes import spike_line, spike_totals
from .decisions import decision_problems
from .frame_check import check_frames
from .log import Log
from .logfile import LogFile, file_name, file_number
from .reader import Recording
from .timeline import DAMAGED


@dataclass(frozen=True)
class Report:
    problems: list[str] = field(default_factory=list)
    """Damage and wrong frames, a line each."""
    notes: list[str] = field(default_factory=list)
    """What is worth knowing, and is not damage."""
    blocks: int = 0
    """How many intact blocks there are."""

    @property
    def ok(self) -> bool:
        return not self.problems


def verify(path: str | os.PathLike[str]) -> Report:
    """Scan a recording in full. Raises RecordingError where `path` is no recording at all."""
    recording = Recording(path, check=True)
    log = recording._log
    frames = check_frames(recording)
    problems = frames.problems if frames else []
    problems += [line for file in log.all_files for line in _file_problems(log, file)]
    problems += decision_problems(log)
    problems += _missing_files(log)
    problems += _missing_samples(recording)
    notes = [*(frames.notes if frames else ()), *_notes(recording)]
    return Report(problems, notes, sum(file.blocks for file in log.files))


def _file_problems(log: Log, file: LogFile) -> Iterator[str]:
    name = file.path.name
    for offset, length, reason in file.damage:
        being_written = offset + length == file.size and file.size_now() > file.size
        if not being_written:
            yield f"{name}, offset {offset}: {length} bytes are in no intact packet ({reason})"
    for offset, what in file.nonsense:
        yield f"{name}, offset {offset}: {what} cannot be right, though the checksum is"
    closing = file.closings.get(log.recording)
    if not closing:
        return
    if not log.is_lone_file and closing.file != file_number(file.path):
        yield f"{name}: its index says that it is {file_name(closing.file)}"
    # Damage has been reported, and is bound to disagree with the index.
    if file.damage:
        return
    found = {key: run for key, run in file.runs.items() if key.recording == log.recording}
    offset, blocks = file.index_places.get(log.recording, (0, 0))
    if (closing.offset, closing.blocks, closing.runs) != (offset, blocks, found):
        yield f"{name}, offset {offset}: the index disagrees with the blocks before it"


def _missing_files(log: Log) -> Iterator[str]:
    if log.is_lone_file:
        return
    files = log.files
    numbers = {number for file in files if (number := log.number(file)) is not None}
    expected = 0
    for number in sorted(numbers):
        if number == expected + 1:
            yield f"{file_name(expected)} is missing, or holds nothing of this recording"
        elif number > expected:
            yield f"{file_name(expected)} to {file_name(number - 1)} are missing"
        expected = number + 1
    closing = files[-1].closings.get(log.recording)
    if closing and not closing.ending and closing.file + 1 == expected:
        following = log.path / file_name(expected)
        begun_since = following.exists() and all(
            file.path.name != following.name for file in log.all_files
        )
        if not begun_since:
            yield f"{following.name} is missing or holds nothing, yet the recording continues there"


def _missing_samples(recording: Recording) -> Iterator[str]:
    timeline = recording._timeline
    for gap in recording.gaps:
        if gap.cause != DAMAGED:
            continue
        frame = -(-gap.stop // recording._chip.samples_per_frame)
        near = timeline.segments_in(frame, frame + 1)
        place = f"{near[0].file.path.name}, before offset {near[0].piece.offset}: " if near else ""
        yield f"{place}samples {gap.start} to {gap.stop} are missing, and no loss was recorded"
    log = recording._log
    described = log.descriptions()
    for file in log.files:
        for key, run in file.runs.items():
            pieces = run.pieces or next(iter(run.previews.values()), [])
            if key.recording == log.recording and key not in described and pieces:
                place = f"{file.path.name}, offset {pieces[0].offset}"
                yield f"{place}: run {key.run} has no intact description, so it cannot be placed"


def _notes(recording: Recording) -> Iterator[str]:
    if recording.has_spikes:
        yield spike_line(spike_totals(recording._spike_pieces()))
    log = recording._log
    for file in log.all_files:
        name = file.path.name
        if not file.size:
            yield f"{name} is empty"
        if any(key.recording != log.recording for key in file.runs):
            yield f"{name} holds blocks of another recording, which are left out"
    for file in log.files:
        if log.recording not in file.closings and not (file.damage or file.nonsense):
            yield f"{file.path.name} was never closed: it is being written, or its recorder died"
    if log.is_lone_file and (log.number(log.files[0]) != 0 or not recording.complete):
        yield "only this file was checked; give its folder to check the whole recording"
    if overlapped := recording._timeline.overlapped_samples * recording._chip.samples_per_frame:
        yield f"{overlapped} samples lie past the start of the next run, and are left out"
