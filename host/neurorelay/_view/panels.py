"""What stands beside the traces: spectrum, spikes, and the list of events."""

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QRectF, Qt, Signal
from PySide6.QtGui import QPainter
from PySide6.QtWidgets import QLabel, QListWidget, QListWidgetItem

from . import theme
from .axes import duration_text, round_below, volts_text
from .canvas import Canvas, colour
from .messages import Note
from .plots import frequency_ticks, is_current, title_spectra
from .scene import Scene

_MOST_LISTED = 400


def plain_label(text: str = "", ink: str = theme.TEXT) -> QLabel:
    """Left to itself, a label takes text that looks like HTML for HTML."""
    label = QLabel()
    label.setTextFormat(Qt.TextFormat.PlainText)
    set_label(label, text, ink)
    return label


def set_label(label: QLabel, text: str, ink: str) -> None:
    label.setText(text)
    if label.styleSheet() != (style := f"color: {ink}"):
        label.setStyleSheet(style)


class Spectrum(Canvas):
    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self.getAxis("left").setWidth(52)
        for side in ("left", "bottom"):
            self.getAxis(side).setTicks([[]])
        self.curve = self.plot(pen=pg.mkPen(theme.INKS[1]), antialias=True, connect="finite")
        self._drawn: object = None

    def refresh(self) -> None:
        spectra = self.state.spectra if is_current(self.state) else None
        if self._drawn == (subject := (id(spectra), self.state.column)):
            return
        self._drawn, self._kept = subject, spectra  # so that its id stays its own
        rows = spectra.power[~np.isnan(spectra.power[:, 0])] if spectra else np.empty(0)
        self.curve.setVisible(bool(len(rows)))
        if spectra and len(rows):
            power_db = 10 * np.log10(np.maximum(rows.mean(axis=0), 1e-12))
            edges = np.log10(spectra.edges_hz)
            self.curve.setData((edges[1:] + edges[:-1]) / 2, power_db)
            self.curve.setOpacity(1 if spectra.exact else 0.4)
            low, high = 10 * int(power_db.min() // 10), 10 * int(power_db.max() // 10) + 20
            self.setRange(xRange=edges[[0, -1]], yRange=(low - 2, high), padding=0)
            levels = range(low, high, 10 * (1 + (high - low) // 70))
            self.getAxis("left").setTicks([[(db, f"{db} dB") for db in levels]])
            self.getAxis("bottom").setTicks(frequency_ticks(spectra.edges_hz, 4))
        self.viewport().update()

    def paint_over(self, painter: QPainter, area: QRectF) -> None:
        title_spectra(self, painter, "spectrum")


class SpikeShapes(Canvas):
    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self.getAxis("left").setWidth(52)
        self.getAxis("bottom").setTicks([[(0, "0"), (1, "1 ms")]])
        self.curve = self.plot(pen=pg.mkPen(colour(theme.GOOD, 150)), connect="finite")
        self._drawn: object = None

    def refresh(self) -> None:
        spikes = self.state.spikes
        self.curve.setVisible(bool(spikes and spikes.column == self.state.column))
        if spikes and spikes is not self._drawn:
            self._drawn, uv = spikes, spikes.waveforms_uv
            breaks = np.full((len(uv), 1), np.nan)
            times_ms = np.tile(np.append(spikes.offsets_ms, np.nan), len(uv))
            self.curve.setData(times_ms, np.hstack([uv, breaks]).ravel())
            peak = float(np.max(np.abs(np.nan_to_num(uv)), initial=10))
            self.setRange(xRange=(-1, 2), yRange=(-1.1 * peak, 1.4 * peak), padding=0)
            levels = np.array([-1, 0, 1]) * round_below(peak)
            self.getAxis("left").setTicks([[(level, volts_text(level)) for level in levels]])
            self.show()
            self.viewport().update()

    def paint_over(self, painter: QPainter, area: QRectF) -> None:
        scene, spikes = self.state, self.state.spikes
        if spikes and spikes.column == scene.column:
            span = duration_text((spikes.stop - spikes.start) / scene.about.rate_hz)
            by = "sent" if spikes.by_chip else "found"
            text = f"spikes: {len(spikes.samples)} {by} in {span}"
            self.tag(painter, area.left() + 2, area.top() + 2, text, theme.TEXT)


class EventList(QListWidget):
    """Gaps, and the events that have words. Of very many, those around the view."""

    chosen = Signal(float)

    def __init__(self, scene: Scene) -> None:
        super().__init__()
        self._scene = scene
        self._listed: list[tuple[int, str, str]] = []
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setUniformItemSizes(True)
        hint = QListWidgetItem("gaps, marks and detections go here", self)
        hint.setFlags(Qt.ItemFlag.NoItemFlags)
        hint.setForeground(colour(theme.DIM))
        self.itemClicked.connect(lambda item: self.chosen.emit(self._listed[self.row(item)][0]))
        font = self.font()
        font.setPixelSize(11)
        self.setFont(font)

    def refresh(self) -> None:
        timebase, notes = self._scene.timebase, self._nearby()
        listed = []
        for note in notes:
            when = timebase.text(timebase.seconds(note.sample), 0.1)
            words = [note.kind + ":" * bool(note.text), *note.text.split()]
            if note.stop > note.sample:
                words.append(f"({duration_text((note.stop - note.sample) / timebase.rate_hz)})")
            ink = theme.BAD if note.kind == "gap" else theme.EVENTS.get(note.kind, theme.TEXT)
            listed.append((note.sample, f"{when}  {' '.join(words)}", ink))
        if listed != self._listed:
            self._fill(listed)

    def _nearby(self) -> list[Note]:
        scene, extent, half = self._scene, self._scene.extent, _MOST_LISTED // 2
        at = max(0, int(np.searchsorted(extent.gap_starts, scene.start)) - half)
        near = slice(at, at + _MOST_LISTED)
        gaps = zip(*(np.asarray(each[near]).tolist() for each in extent[1:4]), strict=True)
        notes = sorted([*scene.events.notes, *(Note(a, b, "gap", cause) for a, b, cause in gaps)])
        at = sum(note.sample < scene.start for note in notes)
        at = max(0, min(at - half, len(notes) - _MOST_LISTED))
        return notes[at : at + _MOST_LISTED]

    def _fill(self, listed: list[tuple[int, str, str]]) -> None:
        self._listed, scrolled = listed, self.verticalScrollBar().value()
        self.clear()
        for _, text, ink in listed:
            QListWidgetItem(text, self).setForeground(colour(ink))
        self.verticalScrollBar().setValue(scrolled)
        if self._scene.following:
            self.scrollToBottom()
