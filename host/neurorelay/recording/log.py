"""The files at a path, and the one recording that they make up."""

import os
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from .._errors import RecordingError
from .description import RunDescription
from .index import Ending, RunKey
from .logfile import CARD_FOLDER, SUFFIX, LogFile, card_file_number, file_name, file_number

FULL_SCAN_BYTES = 256 << 20
"""Up to this size a recording is scanned on opening. A larger one is opened by its indexes."""
_FULL_SCAN_FILES = 4
"""So is one of more files than this: it has small blocks, and as many as a far larger one."""
_SMALL_BYTES = 8 << 20


class Log:
    def __init__(self, path: str | os.PathLike[str], check: bool) -> None:
        self.path = Path(path)
        self._absolute = self.path.absolute()  # the working directory may change between reads
        self.is_lone_file = os.path.isfile(path)
        self.all_files = [LogFile(found) for found in self._list()]
        """Those of other recordings included."""
        size = sum(file.size_now() for file in self.all_files)
        has_many_blocks = len(self.all_files) > _FULL_SCAN_FILES and size > _SMALL_BYTES
        self._trust_indexes = not check and (size > FULL_SCAN_BYTES or has_many_blocks)
        for file in self.all_files:
            file.update(self._trust_indexes)
        self.recording = self._choose_recording()

    def update(self) -> bool:
        """Take in new files and new blocks. Returns whether there were any."""
        known = {file.path: file for file in self.all_files}
        self.all_files = [known.get(path) or LogFile(path) for path in self._list()]
        changes = [file.update(self._trust_indexes) for file in self.all_files]
        return any(changes) or len(known) != len(self.all_files)

    @property
    def files(self) -> list[LogFile]:
        """The files that hold some of this recording, in order."""
        ours = self.recording
        return [file for file in self.all_files if any(key.recording == ours for key in file.runs)]

    @property
    def is_checked(self) -> bool:
        """Whether every file was scanned. An index cannot tell of damage since it was written."""
        return all(file.blocks for file in self.files)

    @property
    def ending(self) -> Ending | None:
        files = self.files
        closing = files[-1].closings.get(self.recording) if files else None
        return closing.ending if closing else None

    def number(self, file: LogFile) -> int | None:
        """A file's place in the recording: as its index says, or else its name."""
        closing = file.closings.get(self.recording)
        return closing.file if closing else file_number(file.path)

    def descriptions(self) -> dict[RunKey, RunDescription]:
        """Each run's latest description, in the order of the runs in time."""
        texts = {
            key: run.description
            for file in self.all_files
            for key, run in file.runs.items()
            if key.recording == self.recording and run.description
        }
        if not texts:
            raise RecordingError(f"{self.path} no longer holds this recording; open it again")
        runs = {key: RunDescription.from_json(text, self.path) for key, text in texts.items()}
        return dict(sorted(runs.items(), key=lambda item: (item[1].first_sample, item[0].run)))

    def _list(self) -> list[Path]:
        if self.is_lone_file:
            return [self._absolute]
        try:
            entries = list(os.scandir(self._absolute))
        except FileNotFoundError:
            raise RecordingError(
                f"{self.path} does not exist; give the folder that `neurorelay record` made"
            ) from None
        except OSError as error:
            raise RecordingError(
                f"cannot open {self.path}: {error.strerror}; give a recording's folder that you "
                "may read"
            ) from error
        paths = [Path(entry.path) for entry in entries if entry.is_file()]
        logs = [path for path in paths if file_number(path) is not None]
        if not logs:
            self._refuse_card(entry.name for entry in entries)
            raise RecordingError(
                f"{self.path} is not a recording: it holds no log file such as {file_name(0)}; "
                "give the folder that `neurorelay record` made"
            )
        return sorted(logs, key=lambda path: int(path.stem))

    def _refuse_card(self, names: Iterable[str]) -> None:
        if any(name.upper() == CARD_FOLDER or card_file_number(name) is not None for name in names):
            raise RecordingError(
                f"{self.path} is from a board's card; make a recording of it with "
                f"`neurorelay offload {self.path} OUT`"
            )

    def _choose_recording(self) -> int:
        """The recording that has the most files here; among equals, the first."""
        votes: Counter[int] = Counter()
        for file in self.all_files:
            described = (key.recording for key, run in file.runs.items() if run.description)
            votes.update(dict.fromkeys(described, 1))
        if votes:
            return votes.most_common(1)[0][0]
        self._refuse_card(file.path.name for file in self.all_files)
        if any(file.blocks for file in self.all_files):
            raise RecordingError(
                f"{self.path} holds blocks but no intact description of them; put it with the "
                "recording's other files, or restore it from a copy"
            )
        raise RecordingError(
            f"{self.path} is not a neurorelay recording, or nothing of it is intact; give the "
            f"folder that `neurorelay record` made, or one of its {SUFFIX} files"
        )
