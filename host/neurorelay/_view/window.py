"""The window: its layout, its keys, and the tick that takes in news and draws."""

import time
from collections.abc import Callable, Sequence
from typing import Protocol

from PySide6.QtCore import Qt, QTimer
from PySide6.QtGui import QKeyEvent, QResizeEvent
from PySide6.QtWidgets import (
    QHBoxLayout,
    QLineEdit,
    QPushButton,
    QSizePolicy,
    QSplitter,
    QVBoxLayout,
    QWidget,
)

from .._errors import SettingError
from . import theme
from .axes import duration_text
from .health import badges
from .messages import Health, Trouble, Wanted
from .panels import EventList, Spectrum, SpikeShapes, plain_label, set_label
from .plots import EventStrip, Spectrogram, Traces, WholeBar
from .scene import Scene

_TICK_MS = 25
_WORDS_S = 0.5
_TROUBLE_S = 10.0
_BADGES = 5

KEYS = {
    "← →": "move by a fifth; with Shift, or PgUp PgDn, by the whole view",
    "+ −": "zoom in and out",
    "0": "the whole recording",
    "Home End": "its start, and its end",
    "Space": "follow the recording, or stand still",
    "N P": "the next event or gap, and the previous",
    "G": "go to a time",
    "T": "clock time, or time since the start",
    "↑ ↓": "choose the channel for spectra and spikes",
    "S": "that channel alone",
    "C": "type which channels to show",
    "] [ A": "larger traces, smaller, and fitted",
    "wheel": "zoom at the pointer; with Shift, move; with Ctrl, scale",
    "drag, click": "move; choose a channel",
    "? Q": "this list; quit",
}


class Line(Protocol):
    """To a worker."""

    def want(self, wanted: Wanted) -> None: ...

    def news(self) -> list[object]: ...


class Window(QWidget):
    def __init__(self, scene: Scene, workers: Sequence[Line]) -> None:
        super().__init__()
        self.scene, self._workers = scene, workers
        self.traces, self.spectrogram = Traces(scene), Spectrogram(scene)
        self.spectrum, self.spikes = Spectrum(scene), SpikeShapes(scene)
        self.events = EventList(scene)
        self._timed = [EventStrip(scene), self.traces, self.spectrogram, WholeBar(scene)]
        self.badges = [plain_label() for _ in range(_BADGES)]
        self.footer, self._position = plain_label(), plain_label()
        self.channels = self._field("channels: all", scene.choose)
        self.time = self._field("go to: 1h30m", lambda text: scene.go_to(scene.place_of(text)))
        self._follow = self._button("follow", lambda: scene.follow(not scene.following))
        self._follow.setCheckable(True)
        self._help = self._key_list()
        self._actions = self._key_actions()
        self._lay_out()
        for plot in self._timed:
            plot.moved.connect(self.touch)
        self.events.chosen.connect(lambda sample: self._do(lambda: scene.go_to(sample)))
        self._wanted: Wanted | None = None
        self._stale = True
        self._ticked_s, self._worded_s, self._trouble_until_s = time.monotonic(), 0.0, 0.0
        self._trouble = ""
        self.timer = QTimer(self, interval=_TICK_MS, timerType=Qt.TimerType.PreciseTimer)
        self.timer.timeout.connect(self.tick)
        self.timer.start()

    def touch(self) -> None:
        self._stale = True

    def close_soon(self) -> None:
        """For a signal handler, which may run in the middle of a frame."""
        QTimer.singleShot(0, self.close)

    def tick(self) -> None:
        scene, now_s = self.scene, time.monotonic()
        for message in (each for worker in self._workers for each in worker.news()):
            if isinstance(message, Trouble):
                self._complain(message.text, float("inf") if message.fatal else _TROUBLE_S)
            scene.take(message)
            self._stale |= not isinstance(message, Health)
        self._stale |= scene.advance(now_s - self._ticked_s)
        self._ticked_s = now_s
        if (wanted := scene.wanted(self.traces.pixels)) != self._wanted:
            self._wanted, self._stale = wanted, True
            for worker in self._workers:
                worker.want(wanted)
        if self._stale:
            self._stale = False
            for plot in (*self._timed, self.spectrum, self.spikes):
                plot.refresh()
        self._write_footer(now_s)
        if now_s - self._worded_s >= _WORDS_S:
            self._worded_s = now_s
            self.write_words()

    def write_words(self) -> None:
        found = badges(self.scene)
        for n, label in enumerate(self.badges):
            label.setVisible(n < len(found))
            set_label(label, *(found[n] if n < len(found) else ("", theme.DIM)))
        self.events.refresh()

    def _write_footer(self, now_s: float) -> None:
        scene, timebase = self.scene, self.scene.timebase
        self._follow.setChecked(scene.following)
        if now_s < self._trouble_until_s:
            set_label(self.footer, self._trouble, theme.WARNING)
        else:
            set_label(self.footer, self.traces.readout(), theme.TEXT)
        words = f"{duration_text(scene.span / timebase.rate_hz)} from "
        words += timebase.text(timebase.seconds(scene.start) // 1, 1, dated=True)
        words += f" {timebase.zone}" * timebase.shows_clock
        if scene.overview and scene.overview.summarised < 1:
            words = f"summarising: {int(100 * scene.overview.summarised)}%    {words}"
        set_label(self._position, words, theme.DIM)

    def _complain(self, text: str, for_s: float) -> None:
        self._trouble, self._trouble_until_s = text, time.monotonic() + for_s

    def _do(self, action: Callable[[], object]) -> bool:
        self.touch()
        try:
            action()
        except SettingError as error:
            self._complain(str(error), _TROUBLE_S)
            return False
        return True

    def _key_actions(self) -> dict[object, Callable[[], object]]:
        """By key, or by the letter typed, since keyboards differ in where they have those."""
        scene, key = self.scene, Qt.Key
        return {
            key.Key_Left: lambda: scene.pan(-0.2),
            key.Key_Right: lambda: scene.pan(0.2),
            key.Key_PageUp: lambda: scene.pan(-1),
            key.Key_PageDown: lambda: scene.pan(1),
            key.Key_Up: lambda: scene.step_channel(-1),
            key.Key_Down: lambda: scene.step_channel(1),
            key.Key_Home: lambda: scene.go_to(0),
            key.Key_End: scene.go_to_end,
            key.Key_Escape: self._dismiss,
            **dict.fromkeys("+=", lambda: scene.zoom(0.5)),
            "-": lambda: scene.zoom(2),
            "0": scene.show_all,
            " ": lambda: scene.follow(not scene.following),
            "n": lambda: scene.jump(forward=True),
            "p": lambda: scene.jump(forward=False),
            "g": lambda: _edit(self.time),
            "c": lambda: _edit(self.channels),
            "t": scene.timebase.switch,
            "s": scene.switch_alone,
            "]": lambda: scene.magnify(2**0.5),
            "[": lambda: scene.magnify(2**-0.5),
            "a": scene.fit_scale,
            "?": self._switch_help,
            "q": self.close,
        }

    def keyPressEvent(self, event: QKeyEvent) -> None:
        key = event.key()
        if event.modifiers() & Qt.KeyboardModifier.ShiftModifier:
            pages: dict[int, int] = {
                Qt.Key.Key_Left: Qt.Key.Key_PageUp,
                Qt.Key.Key_Right: Qt.Key.Key_PageDown,
            }
            key = pages.get(key, key)
        if action := self._actions.get(key) or self._actions.get(event.text().lower()):
            self._do(action)

    def resizeEvent(self, event: QResizeEvent) -> None:
        self._help.move(self.rect().center() - self._help.rect().center())
        self.touch()

    def _dismiss(self) -> None:
        self._help.hide()
        self.setFocus()

    def _switch_help(self) -> None:
        self._help.setVisible(self._help.isHidden())
        self._help.raise_()

    def _field(self, hint: str, take: Callable[[str], object]) -> QLineEdit:
        def entered() -> None:
            self._trouble_until_s = 0.0
            if self._do(lambda: take(field.text())):
                self.setFocus()

        field = QLineEdit(placeholderText=hint)
        field.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        field.setFixedWidth(130)
        field.returnPressed.connect(entered)
        return field

    def _button(self, text: str, action: Callable[[], object]) -> QPushButton:
        button = QPushButton(text)
        button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        button.clicked.connect(lambda: self._do(action))
        return button

    def _key_list(self) -> QWidget:
        sheet = QWidget(self)
        sheet.setObjectName("keys")
        sheet.hide()
        sheet.setStyleSheet(
            f"* {{ background: {theme.PANEL} }} #keys {{ border: 1px solid {theme.DIM} }}"
        )
        row = QHBoxLayout(sheet)
        row.setContentsMargins(24, 18, 24, 18)
        row.setSpacing(24)
        row.addWidget(plain_label("\n".join(KEYS), theme.INKS[1]))
        row.addWidget(plain_label("\n".join(KEYS.values())))
        sheet.adjustSize()
        return sheet

    def _lay_out(self) -> None:
        about = self.scene.about
        self.setWindowTitle(f"{about.name} – neurorelay")
        self.setStyleSheet(theme.STYLE)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        facts = [
            about.chip,
            f"{len(about.labels)} channels at {about.rate_hz:g} S/s",
            *about.remarks,
        ]
        title = plain_label(f"{about.name}:  {', '.join(facts)}")
        for label in (title, self.footer):  # long words are cut, and do not widen the window
            label.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        strip, _, _, bar = self._timed
        upper = QWidget()
        column = QVBoxLayout(upper)
        column.setSpacing(0)
        column.setContentsMargins(0, 0, 0, 0)
        column.addWidget(strip)
        column.addWidget(self.traces)
        left = _split(Qt.Orientation.Vertical, {upper: 720, self.spectrogram: 150})
        right = _split(
            Qt.Orientation.Vertical, {self.events: 400, self.spikes: 220, self.spectrum: 250}
        )
        self.spikes.hide()  # until there can be any
        page = QVBoxLayout(self)
        page.addLayout(_row(title, *self.badges, spacing=22))
        page.addWidget(_split(Qt.Orientation.Horizontal, {left: 1120, right: 300}), 1)
        page.addWidget(bar)
        controls = self.channels, self.time, self._follow, self._button("keys", self._switch_help)
        page.addLayout(_row(self.footer, self._position, *controls, spacing=8))
        self.setMinimumSize(760, 480)
        self.resize(1440, 900)


def _edit(field: QLineEdit) -> None:
    field.setFocus()
    field.selectAll()


def _row(stretching: QWidget, *others: QWidget, spacing: int) -> QHBoxLayout:
    row = QHBoxLayout()
    row.setSpacing(spacing)
    row.addWidget(stretching, 1)
    for widget in others:
        row.addWidget(widget)
    return row


def _split(direction: Qt.Orientation, sizes: dict[QWidget, int]) -> QSplitter:
    splitter = QSplitter(direction)
    for n, (widget, size) in enumerate(sizes.items()):
        splitter.addWidget(widget)
        splitter.setStretchFactor(n, size // 100)
    splitter.setSizes(list(sizes.values()))
    return splitter
