"""The commands that read a recording: `info`, `verify` and `export`."""

import json
import signal
import sys
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from .._units import written_channels
from . import options as opt
from ._cohort import Scheduler, export_all, export_outputs
from .display import clock_time, losses, progress_bar, size
from .train_seizures import detection_line

if TYPE_CHECKING:
    from ..recording import Recording

_PATHS_HELP = "A recording and the file to write; with --out or --format, any number of recordings."
_OUT_HELP = "Where each recording's file goes. Left out: beside the recording."
_FORMAT_HELP = "Of each recording's file. Left out: nwb."
_LISTED = 20
_UNCHECKED = "not looked for, since only the indexes were read; `neurorelay verify` reads it all"
_RESTARTS = {
    "power": "the board lost power or was reset",
    "soft": "the board was restarted by software",
    "watchdog": "the board hung, and its watchdog restarted it",
    "crash": "the firmware crashed",
}


def info(
    recording: opt.RecordingPath,
    as_json: Annotated[bool, Option("--json", help="Print everything, as JSON.")] = False,
) -> None:
    """Say what a recording holds."""
    from ..recording import Recording

    opened = Recording(recording)
    if as_json:
        print(json.dumps(opened.info(), indent=2))
        return
    for label, text in _facts(opened):
        print(f"{label:<10}{text}")


def verify(recording: opt.RecordingPath) -> None:
    """Check every byte of a recording. Exits 0 only where nothing is damaged."""
    from ..recording import verify as check

    report = check(recording)
    for line in _shortened(report.problems):
        print("damaged:", line)
    for line in report.notes:
        print("note:", line)
    verdict = "nothing is damaged" if report.ok else "damaged; they can still be read and exported"
    print(f"{recording}: {report.blocks} intact blocks; {verdict}")
    raise Exit(0 if report.ok else 1)


def export(
    paths: Annotated[list[Path], Argument(metavar="RECORDING FILE.nwb|FILE.edf", help=_PATHS_HELP)],
    config: opt.ConfigFile = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing file.")] = False,
    start: opt.Start = None,
    stop: opt.Stop = None,
    channels: opt.Channels = None,
    out: Annotated[Path | None, Option(metavar="FOLDER", help=_OUT_HELP)] = None,
    kind: Annotated[str | None, Option("--format", metavar="nwb|edf", help=_FORMAT_HELP)] = None,
    scheduler: Scheduler = None,
) -> None:
    """Write a recording, or a part of it, as NWB or EDF+."""
    from ..recording.export import export as write

    outputs = export_outputs(paths, out, kind)
    if out or kind or scheduler is not None:
        export_all(outputs, config, scheduler, overwrite, start=start, stop=stop, channels=channels)
        return
    recording, file = paths
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the draft is removed
    with progress_bar("exporting") as advance:
        write(
            recording,
            file,
            config=config,
            start=start,
            stop=stop,
            channels=channels,
            overwrite=overwrite,
            progress=advance,
        )
    print(f"{file}: {size(file.stat().st_size)}")


def _facts(recording: "Recording") -> list[tuple[str, str]]:
    facts = recording.info()
    board, scales = facts["board"], sorted(set(recording.uv_per_count))
    settings = {key: value for key, value in recording.settings.items() if key != "channels"}
    start = "unknown: the board had met no host's clock"
    if "capture" in board:
        start = "unknown: a logic analyser's capture holds no UTC"
    if recording.start_time:
        start = f"{recording.start_time.isoformat(' ', 'milliseconds')} ({facts['time_zone']})"
    ending = facts["end_reason"] or "still growing, or never closed"
    rows = [
        ("chip", recording.chip + (" (emulated)" if recording.emulated else "")),
        ("channels", f"{recording.channels} ({written_channels(recording.channel_ids)})"),
        ("settings", ", ".join(f"{key}={_setting(value)}" for key, value in settings.items())),
        *_recovery_rows(facts),
        ("scale", _scale(scales) + " µV a count"),
        ("start", start),
        ("length", f"{clock_time(recording.duration_s)}, {recording.samples} samples a channel"),
        ("end", ending),
        _source_row(board),
        ("size", f"{size(facts['bytes'])} in {facts['files']} file{'s' * (facts['files'] > 1)}"),
        *(("" if at else "clock", line) for at, line in enumerate(_clock_lines(facts))),
        *([("battery", _battery(facts["battery"]))] if facts["battery"] else []),
        ("events", _event_counts(facts)),
        *_stimulation_rows(facts),
        *(("", line) for line in _shortened([_mark_line(facts, each) for each in facts["marks"]])),
        *(("", line) for line in _shortened(_detection_lines(facts))),
        *([("preview", _preview_line(facts["preview"]))] if facts["preview"] else []),
        *([] if facts["checked"] else [("damage", _UNCHECKED)]),
        ("losses", losses(recording)),
    ]
    gaps = [_gap_line(gap, recording.rate_hz) for gap in facts["gaps"]]
    return rows + [("", line) for line in _shortened(gaps)]


def _scale(scales: list[float]) -> str:
    if len(scales) > 2:
        return f"{scales[0]:g} to {scales[-1]:g}"
    return " or ".join(f"{scale:g}" for scale in scales)


def _setting(value: object) -> str:
    """`--json` has a long list in full."""
    if isinstance(value, list) and len(value) > 16 and all(type(v) in (int, float) for v in value):
        return f"{min(value)} to {max(value)} by channel"
    return str(value)


def _source_row(board: dict[str, str]) -> tuple[str, str]:
    board = defaultdict(lambda: "unknown", board)
    if "capture" in board:
        capture = f"a {board['kind']}'s capture, {board['capture']!r} ({board['format']})"
        return "source", f"{capture}; settings from {board['settings_from']}"
    return "board", f"{board['kind']}, firmware {board['firmware']} on {board['runtime']}"


def _recovery_rows(facts: dict[str, Any]) -> list[tuple[str, str]]:
    from ..recording._spikes import spike_line

    rows = [("spikes", spike_line(facts["spikes"]))] if "spikes" in facts else []
    if facts["recovered"]:
        channels = written_channels(facts["recovered_channel_ids"])
        rows.append(("recovered", f"channels {channels} are estimates: {facts['recovery']}"))
    if model := facts["model"]:
        rows.append(("model", f"{model['kind']}, {model['sha256'][:12]}"))
    return rows


def _stimulation_rows(facts: dict[str, Any]) -> list[tuple[str, str]]:
    words = {
        "pulses": "recorded",
        "out_of_compliance": "of them out of compliance",
        "pulses_in_gaps": "more in gaps",
        "uncounted_gaps": "of the gaps may hold others",
    }
    counts = facts.get("stimulation", {})
    parts = [f"{counts[key]} {text}" for key, text in words.items() if counts.get(key)]
    return [("pulses", ", ".join(parts))] if parts else []


def _clock_lines(facts: dict[str, Any]) -> list[str]:
    if facts["time_uncertainty_s"] is None:
        return ["UTC is unknown: no host's clock was compared with the board's"]
    line = f"UTC within {facts['time_uncertainty_s'] * 1e3:.2f} ms"
    if rate_hz := facts["measured_rate_hz"]:
        drift = f"{facts['drift_ppm']:+.2f} ± {facts['drift_uncertainty_ppm']:.2f} ppm"
        line += f"; measured {rate_hz:.4f} S/s ({drift})"
    steps = [
        f"at {clock_time((step['sample'] or 0) / facts['rate_hz'])}, the host's clock stepped by "
        f"{step['size_s']:+.3f} s, which the times leave out"
        for step in facts["clock_steps"]
    ]
    return [line, *_shortened(steps)]


def _battery(battery: dict[str, Any]) -> str:
    text = f"{battery['first_volts']:.2f} V at first, {battery['last_volts']:.2f} V at last"
    return text + "; low, so the board closed down" * battery["low"]


def _mark_line(facts: dict[str, Any], mark: dict[str, Any]) -> str:
    """Quoted, so that no text acts on the terminal or passes for another line."""
    return f"at {clock_time(mark['sample'] / facts['rate_hz'])}: {mark['text']!r}"


def _preview_line(preview: dict[str, Any]) -> str:
    missing = sum(gap["stop"] - gap["start"] for gap in preview["gaps"])
    return (
        f"{preview['channels']} channels ({written_channels(preview['channel_ids'])}) at "
        f"{preview['rate_hz']:g} S/s, {preview['samples']} samples, {missing} of them missing"
    )


def _detection_lines(facts: dict[str, Any]) -> list[str]:
    return [detection_line(**each, rate_hz=facts["rate_hz"]) for each in facts["detections"]]


def _event_counts(facts: dict[str, Any]) -> str:
    text = ", ".join(f"{count} {kind}" for kind, count in facts["events"].items() if count)
    if missed := facts["missed_input_changes"]:
        text += f"; {missed} input change{'s' * (missed > 1)} missed"
    return text or "none"


def _gap_line(gap: dict[str, Any], rate_hz: float) -> str:
    start, stop = gap["start"], gap["stop"]
    line = f"at {clock_time(start / rate_hz)}, samples {start} to {stop}: {gap['cause']}"
    if gap["bound"] is None:
        line += " (length unknown, at least this)"
    elif gap["estimated"]:
        line += f" (length estimated, ± {gap['bound']})"
    if cause := gap.get("reset_cause"):
        line += f"; {_RESTARTS.get(cause, cause)}"
    if detail := gap.get("reset_detail"):
        line += f": {' '.join(detail.split())}"
    return line


def _shortened(lines: list[str]) -> list[str]:
    more = len(lines) - _LISTED
    return lines if more <= 0 else [*lines[:_LISTED], f"and {more} more"]
