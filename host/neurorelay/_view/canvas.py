"""A pyqtgraph plot that shows a scene. Words are painted, since its own labels would take HTML."""

from collections.abc import Iterator

import numpy as np
import pyqtgraph as pg
from numpy.typing import NDArray
from PySide6.QtCore import QLineF, QPointF, QRectF, Qt, Signal
from PySide6.QtGui import QColor, QMouseEvent, QPainter, QWheelEvent

from ..recording.windows import stretches_of
from . import theme
from .messages import Samples
from .scene import Scene

LEFT_PIXELS = 78
_WHEEL_NOTCH = 120
_DRAG_PIXELS = 4


def colour(name: str, alpha: int = 255) -> QColor:
    made = QColor(name)
    made.setAlpha(alpha)
    return made


class Canvas(pg.PlotWidget):
    def __init__(self, scene: Scene) -> None:
        super().__init__(background=theme.PAGE, enableMenu=False)
        self.state = scene  # `scene` is Qt's
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.setMouseEnabled(False, False)
        self.hideButtons()
        font = self.font()
        font.setPixelSize(11)
        self.setFont(font)
        for side in ("left", "bottom"):
            axis = self.getAxis(side)
            axis.setPen(theme.RULE)
            axis.setTextPen(theme.DIM)
            axis.setStyle(tickFont=font, tickLength=3)
        self.area = QRectF(0, 0, 1, 1)
        """Where the data go, in the widget's pixels."""
        self.getViewBox().geometryChanged.connect(self._measure)
        self._measure()

    def _measure(self) -> None:
        box = self.getViewBox().geometry().toRect()
        self.area = QRectF(box.x(), box.y(), max(1, box.width()), max(1, box.height()))

    def drawForeground(self, painter: QPainter, _: QRectF) -> None:
        if self.area.width() >= 2 and self.area.height() >= 2:
            painter.save()
            painter.setFont(self.font())
            self.paint_over(painter, self.area)
            painter.restore()

    def paint_over(self, painter: QPainter, area: QRectF) -> None:
        """Whatever is not one of pyqtgraph's items."""

    def tag(
        self, painter: QPainter, x: float, y: float, text: str, ink: str, leftward: bool = False
    ) -> QRectF:
        """One line on a plate, with a top corner at that point. Returns where it lies."""
        metrics, room = painter.fontMetrics(), int(self.area.width()) - 12
        text = metrics.elidedText(" ".join(text.split()), Qt.TextElideMode.ElideRight, room)
        width = metrics.horizontalAdvance(text) + 8
        plate = QRectF(x - width * leftward, y, width, metrics.height() + 2)
        painter.fillRect(plate, colour(theme.PAGE, 215))
        painter.setPen(colour(ink))
        painter.drawText(plate, Qt.AlignmentFlag.AlignCenter, text)
        return plate


class TimeCanvas(Canvas):
    """Time runs from 0 to 1 across it, so pyqtgraph never meets a day's count of samples."""

    moved = Signal()

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self.setRange(xRange=(0, 1), yRange=(0, 1), padding=0)
        self.getAxis("left").setWidth(LEFT_PIXELS)
        self.getAxis("left").setTicks([[]])
        self.hideAxis("bottom")
        self._grip: tuple[float, float] | None = None  # the pointer, and the view's start then
        self._dragged = False

    def extent(self) -> tuple[float, float]:
        """The first sample across it, and how many."""
        return self.state.start, self.state.span

    def x_of(self, sample: float) -> float:
        (start, span), area = self.extent(), self.area
        return area.left() + area.width() * min(2, max(-1, (sample - start) / span))

    def place_of(self, point: QPointF) -> float:
        return min(1, max(0, (point.x() - self.area.left()) / self.area.width()))

    def pixel_edges(self) -> NDArray[np.float64]:
        start, span = self.extent()
        return np.linspace(start, start + span, int(self.area.width()) + 1)

    def paint_ticks(
        self, painter: QPainter, samples: Samples, top: float, bottom: float, ink: QColor
    ) -> None:
        """A line in each pixel that has any, so a million cost no more than a thousand."""
        counts = np.diff(np.searchsorted(samples, np.ceil(self.pixel_edges()).astype(np.int64)))
        for x, width in self.stretches(counts > 0):
            painter.fillRect(QRectF(x, top, width, bottom - top), ink)

    def paint_gaps(self, painter: QPainter, area: QRectF, alpha: int) -> None:
        """Even one lost sample in a day gets its pixel."""
        extent, edges = self.state.extent, self.pixel_edges()
        begun = np.searchsorted(extent.gap_starts, edges[1:])
        over = np.searchsorted(extent.gap_stops, edges[:-1], "right")
        for x, width in self.stretches(begun > over):
            ink = colour(theme.BAD, alpha if width > 2 else max(alpha, 150))
            painter.fillRect(QRectF(x, area.top(), width, area.height()), ink)

    def stretches(self, flags: NDArray[np.bool_]) -> Iterator[tuple[float, float]]:
        """The left edge and the width of each run, for flags that lie evenly across it."""
        left, pitch = self.area.left(), self.area.width() / len(flags)
        return ((left + a * pitch, (b - a) * pitch) for a, b in stretches_of(flags))

    def paint_line(self, painter: QPainter, x: float, ink: QColor) -> None:
        painter.setPen(ink)
        painter.drawLine(QLineF(x, self.area.top(), x, self.area.bottom()))

    def clicked(self, point: QPointF) -> None:
        """The button went down and up with no drag."""

    def wheelEvent(self, event: QWheelEvent) -> None:
        across, along = (
            turn / _WHEEL_NOTCH for turn in (event.angleDelta().x(), event.angleDelta().y())
        )
        if event.modifiers() & Qt.KeyboardModifier.ControlModifier:
            self.state.magnify(1.25**along)
        elif event.modifiers() & Qt.KeyboardModifier.ShiftModifier or abs(across) > abs(along):
            self.state.pan(-0.1 * (across or along))
        else:
            self.state.zoom(0.7**along, self.place_of(event.position()))
        self.moved.emit()

    def mousePressEvent(self, event: QMouseEvent) -> None:
        self.window().setFocus()
        self._grip, self._dragged = (event.position().x(), self.state.start), False

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        if self._grip and event.buttons():
            shift = event.position().x() - self._grip[0]
            self._dragged |= abs(shift) > _DRAG_PIXELS
            if self._dragged:
                self.state.go_to(self._grip[1] - shift / self.area.width() * self.state.span, 0)
                self.moved.emit()

    def mouseReleaseEvent(self, event: QMouseEvent) -> None:
        if self._grip and not self._dragged:
            self.clicked(event.position())
            self.moved.emit()
        self._grip = None
