"""The plots that have time across them."""

from bisect import bisect_left

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QEvent, QLineF, QPointF, QRectF, Qt
from PySide6.QtGui import QBrush, QImage, QMouseEvent, QPainter, QPen, QWheelEvent

from . import theme
from .axes import duration_text, time_step, volts_text
from .canvas import Canvas, TimeCanvas, colour
from .messages import Spectra
from .picture import CHOSEN_INK, EXACT, INKS, SHADES, Columns, raster
from .scene import Scene

_TICK_PIXELS = 130
_LABEL_PIXELS = 11
_ROW_PIXELS = 13
_MOST_NOTES = 60
_LEAST_POWER = 1e-12
_MOST_RANGE_DB = 70


def frequency_ticks(edges_hz: np.ndarray, most: int) -> list[list[tuple[float, str]]]:
    """For an axis in log10."""
    round_hz = [factor * 10.0**power for power in range(-3, 6) for factor in (1, 3)]
    inside = [hz for hz in round_hz if 1.2 * edges_hz[0] <= hz <= edges_hz[-1] / 1.2]
    inside = [hz for hz in inside if len(inside) <= most or f"{hz:e}"[0] == "1"]
    return [[(np.log10(hz), f"{hz:g} Hz" if hz < 1e3 else f"{hz / 1e3:g} kHz") for hz in inside]]


def _palette() -> list[int]:
    page = np.array(colour(theme.PAGE).getRgb()[:3])  # type: ignore[index]
    inks = np.array([colour(ink).getRgb()[:3] for ink in theme.INKS])  # type: ignore[index]
    covers = (np.arange(SHADES + 1) / SHADES)[:, None, None] ** 0.8
    rgb = np.rint(page + covers * (inks - page)).astype(np.int64).reshape(-1, 3)
    return (0xFF00_0000 + rgb @ [1 << 16, 1 << 8, 1]).tolist()


class Traces(TimeCanvas):
    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self.showAxis("bottom")
        self.getAxis("bottom").setTicks([[]])
        self.getAxis("bottom").setHeight(20)
        self.drawn: Columns | None = None
        """What the latest frame showed."""
        self.pointer: QPointF | None = None
        self._palette = _palette()
        self._labelled: object = None

    @property
    def pixels(self) -> int:
        return max(2, round(self.area.width() * self.devicePixelRatioF()))

    def refresh(self) -> None:
        scene, area = self.state, self.area
        if self._labelled != (subject := (scene.shown, scene.column, area.height())):
            self._labelled = subject
            self.getAxis("left").setTicks([self._channel_ticks()])
        self.viewport().update()

    def _channel_ticks(self) -> list[tuple[float, str]]:
        """Where they do not all fit, the chosen one is among those that do."""
        scene, shown = self.state, self.state.shown
        every = 1 + int(_LABEL_PIXELS * len(shown) / max(1, self.area.height()))
        ticks = []
        for n in range(shown.index(scene.column) % every, len(shown), every):
            label = " ".join(scene.about.labels[shown[n]].split())
            label = self.fontMetrics().elidedText(label, Qt.TextElideMode.ElideMiddle, 58)
            ticks.append((1 - (n + 0.5) / len(shown), "▸ " * (shown[n] == scene.column) + label))
        return ticks

    def paint_over(self, painter: QPainter, area: QRectF) -> None:
        self._paint_times(painter, area)
        painter.setClipRect(area)
        self.drawn = self.state.columns(self.pixels)
        self._paint_traces(painter, area, self.drawn)
        self.paint_gaps(painter, area, 45)
        self._name_gaps(painter, area)
        self._paint_notes(painter, area)
        self._paint_spikes(painter, area)
        self._paint_doubt(painter, area, self.drawn)
        self._paint_scale(painter, area)
        if self.pointer:
            self.paint_line(painter, self.pointer.x(), colour(theme.TEXT, 70))

    def _paint_times(self, painter: QPainter, area: QRectF) -> None:
        """They move in every frame, and pyqtgraph's axis would lay itself out anew each time."""
        scene, y = self.state, area.bottom()
        ticks = scene.timebase.ticks(scene.start, scene.span, area.width() / _TICK_PIXELS)
        painter.setPen(colour(theme.DIM))
        for place, text in ticks:
            x = area.left() + place * area.width()
            painter.drawLine(QLineF(x, y, x, y + 3))
            painter.drawText(QRectF(x - 60, y + 4, 120, 16), Qt.AlignmentFlag.AlignHCenter, text)

    def _paint_traces(self, painter: QPainter, area: QRectF, drawn: Columns) -> None:
        scene, ratio = self.state, self.devicePixelRatioF()
        inks = [CHOSEN_INK if n == scene.column else 1 + n % (INKS - 2) for n in scene.shown]
        centres_uv, height = scene.centres_uv[scene.shown], round(area.height() * ratio)
        pixels = raster(drawn, centres_uv, scene.lane_uv or 1, height, inks, 0.9 * ratio)
        size = len(drawn.state), height, pixels.strides[0]
        image = QImage(pixels.data, *size, QImage.Format.Format_Indexed8)
        image.setColorTable(self._palette)
        painter.drawImage(area, image.convertToFormat(QImage.Format.Format_RGB32))

    def _name_gaps(self, painter: QPainter, area: QRectF) -> None:
        scene, extent = self.state, self.state.extent
        starts, stops = (np.clip(at, scene.start, scene.stop) for at in extent[1:3])
        for n in np.flatnonzero((stops - starts) / scene.span * area.width() > 30):
            length = duration_text(
                (extent.gap_stops[n] - extent.gap_starts[n]) / scene.about.rate_hz
            )
            text = f"{extent.gap_causes[n]}, {length}"
            self.tag(painter, self.x_of(starts[n]) + 2, area.top() + 22, text, theme.BAD)

    def _paint_notes(self, painter: QPainter, area: QRectF) -> None:
        scene, free_x = self.state, -np.inf
        begun = scene.events.notes[: bisect_left(scene.events.notes, (scene.stop,))]
        notes = [note for note in begun if note.stop >= scene.start]
        for note in notes if len(notes) <= _MOST_NOTES else ():  # the strip above has them all
            ink, x = theme.EVENTS.get(note.kind, theme.OTHER_EVENTS), self.x_of(note.sample)
            painter.fillRect(
                QRectF(x, area.top(), self.x_of(note.stop) - x, area.height()), colour(ink, 28)
            )
            self.paint_line(painter, x, colour(ink, 170))
            if (x := max(x, area.left())) >= free_x:
                free_x = self.tag(
                    painter, x + 1, area.top() + 2, (note.text or note.kind)[:60], ink
                ).right()

    def _paint_spikes(self, painter: QPainter, area: QRectF) -> None:
        spikes, shown = self.state.spikes, self.state.shown
        if spikes and spikes.column == self.state.column:
            top = area.top() + shown.index(spikes.column) * area.height() / len(shown)
            self.paint_ticks(painter, spikes.samples, top, top + 6, colour(theme.GOOD))

    def _paint_doubt(self, painter: QPainter, area: QRectF, drawn: Columns) -> None:
        """What is not yet true is grey, hatched and named so."""
        scene = self.state
        doubtful = drawn.state != EXACT
        # The samples may end short of the right edge.
        doubtful[max(0, int((scene.end - scene.start) / scene.span * len(doubtful)) - 1) :] = False
        hatching = QBrush(colour(theme.WARNING, 90), Qt.BrushStyle.BDiagPattern)
        for x, width in self.stretches(doubtful):
            painter.fillRect(QRectF(x, area.top(), width, area.height()), hatching)
        if doubtful.any():
            text = f"provisional where hatched: {int(100 * (1 - doubtful.mean()))}% read"
            self.tag(painter, area.right() - 4, area.top() + 2, text, theme.WARNING, leftward=True)

    def _paint_scale(self, painter: QPainter, area: QRectF) -> None:
        scene = self.state
        if not scene.lane_uv:
            return
        lane = area.height() / len(scene.shown)
        bar_uv = scene.scale_bar_uv(lane, 60)
        bar_s = time_step(scene.span / scene.about.rate_hz * 50 / area.width())
        up = bar_uv / scene.lane_uv * lane
        along = bar_s * scene.about.rate_hz / scene.span * area.width()
        x, y = area.right() - 72, area.bottom() - 24
        bars = [QLineF(x, y, x, y - up), QLineF(x, y, x - along, y)]
        for ink, width in (theme.PAGE, 8), (theme.TEXT, 2):
            painter.setPen(QPen(colour(ink), width))
            painter.drawLines(bars)
        self.tag(painter, x + 4, y - up / 2 - 8, volts_text(bar_uv), theme.TEXT)
        self.tag(painter, x, y + 4, duration_text(bar_s), theme.TEXT, leftward=True)

    def lane_at(self, point: QPointF) -> int:
        count = len(self.state.shown)
        return int(
            np.clip((point.y() - self.area.top()) / self.area.height() * count, 0, count - 1)
        )

    def readout(self) -> str:
        """Of what is under the pointer."""
        scene, drawn, point = self.state, self.drawn, self.pointer
        if not point or not drawn or drawn.low.shape[1] != len(scene.shown):
            return ""
        place, lane = self.place_of(point), self.lane_at(point)
        x, pixel_s = (
            int(place * (len(drawn.state) - 1)),
            scene.span / scene.about.rate_hz / self.pixels,
        )
        seconds = scene.timebase.seconds(scene.start + place * scene.span)
        words = [scene.timebase.text(seconds, pixel_s, dated=True)]
        words.append(f"channel {scene.about.labels[scene.shown[lane]]}")
        if drawn.state[x] == EXACT and not np.isnan(drawn.low[x, lane]):
            ends = dict.fromkeys(volts_text(float(uv[x, lane])) for uv in (drawn.low, drawn.high))
            words.append(" to ".join(ends))
        return "    ".join(words)

    def clicked(self, point: QPointF) -> None:
        self.state.column = self.state.shown[self.lane_at(point)]

    def mouseDoubleClickEvent(self, event: QMouseEvent) -> None:
        self.state.switch_alone()
        self.moved.emit()

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        self.pointer = event.position() if self.area.contains(event.position()) else None
        super().mouseMoveEvent(event)
        self.moved.emit()

    def leaveEvent(self, event: QEvent) -> None:
        self.pointer = None
        self.moved.emit()


class EventStrip(TimeCanvas):
    """A row for each kind."""

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self._events: object = None
        self._rows: dict[str, np.ndarray] = {}

    def refresh(self) -> None:
        if self._events is not (events := self.state.events):
            self._events, self._rows = events, dict(events.ticks)
            for kind in sorted({note.kind for note in events.notes}):
                self._rows[kind] = np.array([n.sample for n in events.notes if n.kind == kind])
            self.setFixedHeight(_ROW_PIXELS * len(self._rows) + 4 * bool(self._rows))
        self.viewport().update()

    def paint_over(self, painter: QPainter, area: QRectF) -> None:
        for row, (kind, samples) in enumerate(self._rows.items()):
            top, ink = (
                area.top() + row * _ROW_PIXELS,
                colour(theme.EVENTS.get(kind, theme.OTHER_EVENTS)),
            )
            painter.fillRect(QRectF(area.left(), top + 1, area.width(), 11), colour(theme.PANEL))
            self.paint_ticks(painter, samples, top + 1, top + 12, ink)
            painter.setPen(ink)
            name = painter.fontMetrics().elidedText(
                kind, Qt.TextElideMode.ElideRight, int(area.left()) - 7
            )
            painter.drawText(
                QRectF(0, top, area.left() - 7, _ROW_PIXELS), Qt.AlignmentFlag.AlignRight, name
            )


class Spectrogram(TimeCanvas):
    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self.image = pg.ImageItem()
        self.image.setColorMap(pg.colormap.get("magma"))
        self.addItem(self.image)
        self._spectra: Spectra | None = None
        self._levels_db = (0.0, 1.0)

    def refresh(self) -> None:
        scene, spectra = self.state, self.state.spectra
        self.image.setVisible(is_current(scene))
        if spectra:
            low, high = np.log10(spectra.edges_hz[[0, -1]])
            if spectra is not self._spectra:
                self._take(spectra)
                self.setYRange(low, high, padding=0)
            x, width = (
                (spectra.start - scene.start) / scene.span,
                (spectra.stop - spectra.start) / scene.span,
            )
            self.image.setRect(QRectF(x, low, width, high - low))
        self.viewport().update()

    def _take(self, spectra: Spectra) -> None:
        self._spectra, power_db = spectra, 10 * np.log10(np.maximum(spectra.power, _LEAST_POWER))
        if len(known := power_db[~np.isnan(power_db)]):
            low, high = np.percentile(known[::7], [3, 99.8])
            low = max(low, high - _MOST_RANGE_DB)
            # Kept while they nearly fit, or the colours would pump as it scrolls.
            if np.abs(np.subtract(self._levels_db, (low, high))).max() > 5:
                self._levels_db = round(low), max(round(high), round(low) + 10)
        else:
            power_db = np.full_like(power_db, self._levels_db[0])
        self.image.setImage(power_db, levels=self._levels_db, autoLevels=False)
        self.image.setOpacity(1 if spectra.exact else 0.4)
        self.getAxis("left").setTicks(frequency_ticks(spectra.edges_hz, 6))

    def paint_over(self, painter: QPainter, area: QRectF) -> None:
        self.paint_gaps(painter, area, 45)
        if self._spectra and is_current(self.state):
            levels = "{:.0f} to {:.0f} dB re 1 µV²/Hz".format(*self._levels_db)
            self.tag(painter, area.right() - 2, area.top() + 2, levels, theme.DIM, leftward=True)
        title_spectra(self, painter, "spectrogram")


def is_current(scene: Scene) -> bool:
    spectra = scene.spectra
    return bool(
        spectra
        and spectra.column == scene.column
        and spectra.start < scene.stop
        and scene.start < spectra.stop
    )


def title_spectra(canvas: Canvas, painter: QPainter, name: str) -> None:
    scene, area = canvas.state, canvas.area
    text, ink = f"{name} of channel {scene.about.labels[scene.column]}", theme.TEXT
    if not scene.spectra or not is_current(scene) or not scene.spectra.exact:
        text, ink = f"provisional {text}", theme.WARNING
    elif scene.spectra.share < 1:
        text += f", {100 * scene.spectra.share:.2g}% sampled"
    canvas.tag(painter, area.left() + 2, area.top() + 2, text, ink)


class WholeBar(TimeCanvas):
    """The whole recording, with its gaps and notes, and where the view lies in it."""

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self.setFixedHeight(22)

    def extent(self) -> tuple[float, float]:
        return 0, max(self.state.extent.samples, self.state.stop)

    def refresh(self) -> None:
        self.viewport().update()

    def paint_over(self, painter: QPainter, area: QRectF) -> None:
        scene = self.state
        painter.fillRect(area, colour(theme.PANEL))
        self.paint_gaps(painter, area, 150)
        notes = np.array([note.sample for note in scene.events.notes], np.int64)
        self.paint_ticks(
            painter, notes, area.top(), area.center().y(), colour(theme.EVENTS["mark"])
        )
        left, right = self.x_of(scene.start), self.x_of(scene.stop)
        painter.setPen(colour(theme.INKS[1]))
        painter.setBrush(colour(theme.INKS[1], 70))
        painter.drawRect(
            QRectF(
                min(left, area.right() - 4), area.top(), max(3, right - left - 1), area.height() - 1
            )
        )
        painter.setPen(colour(theme.DIM))
        length = duration_text(scene.extent.samples / scene.about.rate_hz)
        beside = QRectF(0, area.top(), area.left() - 7, area.height())
        painter.drawText(
            beside, Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter, length
        )

    def mousePressEvent(self, event: QMouseEvent) -> None:
        self.mouseMoveEvent(event)

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        if event.buttons():
            self.state.go_to(self.place_of(event.position()) * self.extent()[1])
            self.moved.emit()

    def wheelEvent(self, event: QWheelEvent) -> None:
        self.state.pan(-event.angleDelta().y() / 240)
        self.moved.emit()
