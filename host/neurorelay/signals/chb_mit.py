"""A CHB-MIT patient's folder: EDF files, and a summary that lists their seizures.

The summary's clock times (which pass 24 h, or are left out) and channel lists are not needed:
seizures are given from each file's start, and each file's own header names its channels.
"""

import re
from pathlib import Path

from neurorelay._errors import SettingError
from neurorelay.signals._trace import listed, note
from neurorelay.signals.annotations import Span
from neurorelay.signals.text import read_text

SUMMARY_PATTERN = "*-summary.txt"

_FILE = re.compile(r"^[ \t]*File Name:[ \t]*(.*?)[ \t]*$", re.M | re.I)
_COUNT = re.compile(r"Number of Seizures in File:\s*(\d+)", re.I)
_TIME = re.compile(r"Seizure\s*\d*\s*(Start|End) Time:\s*(\d+(?:\.\d+)?)\s*seconds", re.I)


def read_summary(path: Path) -> dict[str, list[Span]]:
    """Each listed file's seizures, in the summary's order."""
    _, *parts = _FILE.split(read_text(path))
    if not parts:
        raise SettingError(f"{path} has no 'File Name:' line; use the summary that PhysioNet ships")
    files: dict[str, list[Span]] = {}
    for name, text in zip(parts[::2], parts[1::2], strict=True):
        counts, times = _COUNT.findall(text), _TIME.findall(text)
        edges = [edge.lower() for edge, _ in times]
        paired = edges == ["start", "end"] * (len(edges) // 2)
        if name in files or not paired or [int(count) for count in counts] != [len(edges) // 2]:
            raise SettingError(
                f"{path}: the entry for {name} is repeated, or its seizures' times do not match "
                "their number; correct it, or download the summary again"
            )
        seconds = [float(value) for _, value in times]
        files[name] = list(zip(seconds[::2], seconds[1::2], strict=True))
    return files


def patient_files(summary: Path) -> dict[Path, list[Span]]:
    """The files beside a summary whose seizures are known. It warns of the others."""
    folder, entries = summary.parent, read_summary(summary)
    held = {path.name for path in folder.iterdir() if path.suffix.lower() == ".edf"}
    if not held & set(entries):
        raise SettingError(f"{folder} has none of the files in {summary.name}; download them there")
    if missing := [name for name in entries if name not in held]:
        lost = sum(len(entries[name]) for name in missing)
        note(f"listed in {summary.name} but missing, with {lost} seizures: {listed(missing)}")
    files = {name: seizures for name, seizures in entries.items() if name in held}

    def is_flagged(name: str) -> bool:
        return (folder / f"{name}.seizures").exists()

    # PhysioNet puts a .seizures file beside each file that has one. Where those were downloaded,
    # an unlisted file without one is free of seizures.
    flags = [is_flagged(name) for name, seizures in files.items() if seizures]
    unlisted = sorted(held - set(entries))
    if free := [name for name in unlisted if flags and all(flags) and not is_flagged(name)]:
        note(f"not in {summary.name}, and free of seizures by the .seizures files: {listed(free)}")
        files = dict(sorted((files | {name: [] for name in free}).items()))
    if unknown := [name for name in unlisted if name not in free]:
        note(f"left out, as {summary.name} does not list them: {listed(unknown)}")
    return {folder / name: seizures for name, seizures in files.items()}
