"""Adds one recording's card files to its folder."""

import json
from array import array
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._errors import RecordingError, SettingError
from ..chips.base import Chip
from ..chips.trained import Trained
from ..recording import LogWriter, RunDescription
from ..recording.description import FORMAT
from ..recording.index import Ending, RunKey
from ..recording.log import Log
from ..recording.series import Series
from ..recording.stored_chip import described_chip, stored_model
from .card_files import Head, RunReader
from .card_model import card_model
from .holdings import (
    RECEIPT_TOPIC,
    RunHoldings,
    fingerprints,
    fingerprints_on_disk,
    log_paths,
    read_holdings,
)
from .placement import Run, place
from .sources import CardFile, Source

CUT_SHORT = "cut short"
_EVENT_MARGIN_BYTES = 64 << 10
_RECEIPT_CHUNKS = 64


class UnusableFileError(RecordingError):
    """One file cannot be offloaded; the others can."""


class Merge:
    """Takes files in the card's order. With `reads_all` it leaps over nothing, and can verify."""

    def __init__(self, source: Source, heads: list[Head], folder: Path, reads_all: bool) -> None:
        self.folder = folder
        self.added_bytes = 0
        self._source = source
        self._heads = heads
        self._reads_all = reads_all
        is_new = not log_paths(folder)
        self._writer = LogWriter(folder) if is_new else LogWriter.continuing(folder)
        self._held: defaultdict[RunKey, RunHoldings] = read_holdings(folder)
        self._before = self._writer.descriptions
        self._order = list(self._before)
        self._readers: dict[RunKey, RunReader] = {}
        self._on_card: list[tuple[Head, array[int]]] = []
        self._receipt_due = 0
        self._models: dict[str, Trained | None] = {}

    @property
    def moved_samples(self) -> int:
        """How far the runs that were there before have been moved, at most."""
        now = self._writer.descriptions
        moves = (now[key].first_sample - old.first_sample for key, old in self._before.items())
        chip = self._writer.chip
        return max(map(abs, moves), default=0) * (chip.samples_per_frame if chip else 1)

    def take(self, head: Head, advance: Callable[[int], object]) -> None:
        """`advance` is told how far into the file it has got."""
        description = self._description(head)
        key, held = head.key, self._held[head.key]
        reader = self._reader(key, self._chip(description))
        seen, first_frame, added_before = array("Q"), None, self.added_bytes
        for series in reader.blocks(head):
            if key not in self._order:
                self._introduce(description, series)
            if series.is_data and first_frame is None:
                first_frame = series.first.first_frame
                self._note_absent_files(head, first_frame)
            self._store(series, held)
            if self._reads_all:
                seen.extend(fingerprints(series))
            if first_frame is not None and self.added_bytes > self._receipt_due:
                self._write_receipt(head, first_frame, reader.frame)
            advance(reader.offset)
        self._on_card.append((head, seen))
        if first_frame is not None and self.added_bytes > added_before:
            self._write_receipt(head, first_frame, reader.frame)

    def finish(self) -> None:
        """Place the runs by all that is now known, and end the recording."""
        writer = self._writer
        if not self._order:
            return
        self._place({})
        old = self._recorders_ending()
        last = self._order[-1]
        stored, limit = writer.stored_samples, writer.descriptions[last].sample_limit
        samples = min(stored, limit or stored)
        has_ended = self._held[last].last_event is not None or samples == limit
        if old and old.samples > samples and not has_ended:
            writer.close(old.samples, old.reason, old.gap_cause, old.gap_bound)
        elif old and old.samples == samples and old.gap_start >= samples:
            writer.close(samples, old.reason)
        else:
            reason = "duration" if samples == limit else "stopped" if has_ended else CUT_SHORT
            writer.close(samples, "low battery" if self._held[last].ran_low else reason)

    def close(self) -> None:
        """Short of `finish`, the recording is left unended, with its runs where they belong."""
        with suppress(RecordingError):
            self._place({})
        self._writer.abandon()

    def verified(self) -> list[CardFile]:
        """After `finish`: the files whose every block has been read back from the disk."""
        assert self._reads_all
        on_disk = {key: np.sort(found) for key, found in fingerprints_on_disk(self.folder).items()}
        described = Log(self.folder, check=False).descriptions() if on_disk else {}
        files = []
        for head, seen in self._on_card:
            if seen and head.key in described:
                wanted, found = np.asarray(seen), on_disk[head.key]
                if (found.take(found.searchsorted(wanted), mode="clip") == wanted).all():
                    files.append(head.file)
            elif not seen and not head.is_guessed:
                files.append(head.file)
        return files

    def _recorders_ending(self) -> Ending | None:
        """The latest that says more than the card does, even behind an unfinished offload."""
        log = self._writer.earlier
        closings = (
            [closing for file in log.files for closing in file.closings.values()] if log else []
        )
        endings = [each.ending for each in closings if each.ending]
        return next((each for each in reversed(endings) if each.reason != CUT_SHORT), None)

    def _reader(self, key: RunKey, chip: Chip) -> RunReader:
        if key not in self._readers:
            reader = self._readers[key] = RunReader(self._source, key)
            if not self._reads_all:
                margin_frames = _EVENT_MARGIN_BYTES // chip.capture.frame_bytes
                reader.settled = self._held[key].settled(margin_frames)
        return self._readers[key]

    def _store(self, series: Series, held: RunHoldings) -> None:
        for part in list(held.lacking(series)):
            self._writer.append_series(part)
            held.add(part)
            self.added_bytes += len(part.packets) * len(part.packets[0])

    def _write_receipt(self, head: Head, first_frame: int, stop_frame: int) -> None:
        self._receipt_due = self.added_bytes + _RECEIPT_CHUNKS * self._source.chunk_bytes
        text = json.dumps({"first_frame": first_frame, "stop_frame": stop_frame})
        if not head.file.fault:
            self._writer.append_document(head.key, RECEIPT_TOPIC, text)

    def _note_absent_files(self, head: Head, first_frame: int) -> None:
        """Frames that lie in files which this source lacks are not damaged."""
        known = self._writer.frames(head.key)
        numbers = (file.number for file in self._source.files)
        if first_frame > known and head.file.number - 1 not in numbers:
            old = self._writer.descriptions[head.key]
            self._writer.describe(replace(old, elsewhere=[*old.elsewhere, [known, first_frame]]))

    def _description(self, head: Head) -> RunDescription:
        known = self._writer.descriptions
        if head.key in known:
            return known[head.key]
        new = _from_documents(head)
        if any(run.kind != new.kind for run in known.values()):
            raise UnusableFileError(
                f"its chip or settings are not those of {self.folder}; offload it alone, elsewhere"
            )
        return new

    def _chip(self, description: RunDescription) -> Chip:
        """All runs have the same."""
        if not self._writer.chip:
            try:
                trained = self._model(description.model) if description.model else None
                self._writer.chip = described_chip(description, trained)
            except SettingError as error:
                if description.own_chip:
                    raise UnusableFileError(f"its chip is {description.chip}: {error}") from error
                cause = "it has a chip or setting that this version lacks"
                raise UnusableFileError(f"{cause}; upgrade neurorelay ({error})") from error
        return self._writer.chip

    def _model(self, digest: str) -> Trained:
        if digest not in self._models:
            log = self._writer.earlier
            stored = stored_model(log, digest) if log else None
            self._models[digest] = stored or card_model(self._source, self._heads, digest)
        if not (trained := self._models[digest]):
            raise UnusableFileError(
                "it has no whole copy of its model; offload it together with the recording's "
                "other files, or into the folder that has them"
            )
        return trained

    def _introduce(self, description: RunDescription, series: Series) -> None:
        """A new run follows the one before it on the card, and any others of lower number."""
        key = series.key
        earlier = [each for each in self._readers if each in self._order]
        at = self._order.index(earlier[-1]) + 1 if earlier else 0
        while at < len(self._order) and self._order[at].run < key.run:
            at += 1
        self._order.insert(at, key)
        self._place({key: description})

    def _place(self, new: dict[RunKey, RunDescription]) -> None:
        writer = self._writer
        old = writer.descriptions
        described = old | new
        if not described:
            return
        order = [key for key in self._order if key in described]
        runs = [Run(described[key], writer.frames(key), self._held[key]) for key in order]
        placed = place(runs, self._chip(runs[0].description).capture.frame_rate_hz)
        # The last first: wherever this is cut off, the runs are still in their order.
        for key, description in reversed(list(zip(order, placed, strict=True))):
            if description != old.get(key):
                writer.describe(description)


def _from_documents(head: Head) -> RunDescription:
    setup, boot = head.setup, head.boot or {}
    if not setup:
        raise UnusableFileError("the description of its run is damaged; copy the card again")
    try:
        if setup["format"] > FORMAT:
            raise UnusableFileError(f"it is in card format {setup['format']}; upgrade neurorelay")
        board = {
            **setup["board"],
            "reset_cause": boot.get("reset_cause", "unknown"),
            "reset_detail": "",
        }
        return RunDescription(
            *head.key,
            chip=setup["chip"],
            settings=setup["settings"],
            start_time=None,
            time_zone=setup["time_zone"],
            board=board,
            host_version=setup["host_version"],
            emulator=setup["emulator"],
            config=setup["config"],
            registers=setup["registers"],
            sample_limit=setup["sample_limit"] or None,
            spare_samples=setup.get("spare_samples", 0),
            model=setup.get("model"),
            own_chip=setup.get("own_chip"),
            from_card=True,
            utc_offset_s=int(setup["utc_offset_s"] or 0),
        )
    except (KeyError, TypeError, ValueError) as error:
        raise UnusableFileError(
            f"the description of its run cannot be read ({error}); upgrade neurorelay"
        ) from error
