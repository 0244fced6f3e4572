"""The page: what needs a look, what was recorded, and then each section."""

from .._html import NO_PLOTS, Html, page, tag
from .._version import __version__
from ..recording import Recording
from ..recording.config import Config
from ..recording.events import ALARM
from ..recording.timeline import ON_CARD
from . import history
from .grid import Grid
from .measure import Measures
from .plots import Plots
from .signals import Signals
from .words import count, length, note, percent, zone

_STYLE = """
h1 { overflow-wrap: anywhere; } h3 { font-size: 1rem; margin-bottom: 0.3rem; }
figure { margin: 0.7rem 0; }
dl { display: grid; grid-template-columns: max-content 1fr; gap: 0.1rem 1rem; }
dt { color: #59636d; } dd { margin: 0; overflow-wrap: anywhere; }
.text { white-space: pre-wrap; overflow-wrap: anywhere; min-width: 14rem; }
"""
_MOST_NAMED = 8
_LONGEST_SETTING = 16


def render(recording: Recording, grid: Grid, measures: Measures, stamp: Html) -> tuple[str, str]:
    """The page, and its banner's text."""
    plots, kinds = Plots(recording, grid), history.events_by_kind(recording)
    signals = Signals(recording, grid, measures, plots)
    sections = signals.sections() + history.losses(recording, plots)
    sections += history.events(recording, kinds, plots)
    troubles = _losses(recording, measures) + _channels(signals.doubtful)
    if alarms := sum(bool(event.raised) for event in kinds.get(ALARM, ())):
        troubles.append(count(alarms, "alarm"))
    verdict = "; ".join(troubles) or "nothing lost, no alarm, and no channel in doubt"
    banner = verdict[0].upper() + verdict[1:]
    body = [
        stamp,
        tag("p", banner, class_=f"banner {'warn' if troubles else 'pass'}"),
        tag("dl", *(Html(tag("dt", name) + tag("dd", text)) for name, text in _facts(recording))),
        *([] if plots.possible else [note(f"Left out: {NO_PLOTS}.")]),
        *sections,
        note(
            "Times count samples at the nominal rate, and the clock keeps the start's offset from "
            f"UTC. Recording {recording._log.recording:016x}, reported by neurorelay {__version__}."
        ),
    ]
    title = recording.path.resolve().name + " (emulated)" * recording.emulated
    return page(title, body, _STYLE), verdict


def _losses(recording: Recording, measures: Measures) -> list[str]:
    found = []
    gaps = recording.gaps
    if lost := [gap.stop - gap.start for gap in gaps if gap.cause != ON_CARD]:
        amount = length(sum(lost) / recording.rate_hz), percent(sum(lost) / recording.samples)
        found.append(f"{amount[0]} missing ({amount[1]}) in {count(len(lost), 'gap')}")
    if waiting := sum(gap.stop - gap.start for gap in gaps if gap.cause == ON_CARD):
        found.append(f"{length(waiting / recording.rate_hz)} on the card only, to be offloaded")
    if "overflowed" in measures and (overflowed := int(measures["overflowed"].sum())):
        found.append(f"{count(overflowed, 'spike')} overflowed")
    return found


def _channels(doubtful: list[int]) -> list[str]:
    if len(doubtful) > _MOST_NAMED:
        return [f"check {len(doubtful)} channels"]
    names = ", ".join(map(str, doubtful))
    return [f"check channel{'s' * (len(doubtful) > 1)} {names}"] if doubtful else []


def _facts(recording: Recording) -> list[tuple[str, str]]:
    config, ending = Config.from_stored(recording._description.config), recording._log.ending
    chip = f"{recording.chip}, {count(recording.channels, 'channel')} at {recording.rate_hz:g} S/s"
    start = "at an unknown time"
    if recording.start_time:
        start = f"{recording.start_time:%Y-%m-%d %H:%M:%S} {zone(recording)}"
    end = f"ended by: {ending.reason}" if ending else "still growing, or never closed"
    settings = (
        f"{key}={value}"
        for key, value in recording.settings.items()
        if key != "channels" and not (isinstance(value, list) and len(value) > _LONGEST_SETTING)
    )
    facts = [
        ("subject", config.subject.subject_id if config.subject else ""),
        ("chip", chip + "; made by an emulator, not recorded from a subject" * recording.emulated),
        ("time", f"{length(recording.duration_s)}, starting {start}; {end}"),
        ("settings", ", ".join(settings)),
    ]
    if recording.recovered and not recording.has_spikes:
        channels = count(len(recording.recovered_channel_ids), "channel")
        facts.append(("recovered", f"{channels}, as estimates: {recording._chip.recovery}"))
    return [(name, text) for name, text in facts if text]
