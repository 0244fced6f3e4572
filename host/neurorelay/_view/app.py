"""Starts the workers and the window, or says in one line why that cannot be done."""

import contextlib
import os
import signal
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._errors import RecordingError, SettingError
from .._extras import require_extra
from .._units import seconds
from .messages import Opened, Trouble
from .scene import Scene
from .worker import Worker

if TYPE_CHECKING:
    from .window import Window

_LIBRARIES = "install the system libraries that docs/view.md lists"


def view(path: Path, channels: str | None, start: str | None, span: str | None) -> None:
    with opened(path, channels, start, span) as window:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: window.close_soon())
        application().exec()


@contextlib.contextmanager
def opened(
    path: Path, channels: str | None = None, start: str | None = None, span: str | None = None
) -> Iterator["Window"]:
    span_s = None if span is None else seconds(span, "span")
    require_extra("view", "the viewer", "pyqtgraph", "PySide6")
    with contextlib.ExitStack() as stack:
        # The recording is opened while Qt loads.
        traces = stack.enter_context(contextlib.closing(Worker("traces", path)))
        window_type = _load_window()
        scene = _first_scene(traces)
        if channels is not None:
            scene.choose(channels)
        if span_s is not None:
            scene.show(0, span_s * scene.about.rate_hz)
        if start is not None:
            scene.go_to(scene.place_of(start), 0)
        application()
        details = Worker("details", path)
        stack.callback(details.close, 0)  # it has nothing to save
        window = window_type(scene, [traces, details])
        window.channels.setText(channels or "")
        window.resize(window.size().boundedTo(window.screen().availableSize()))
        window.show()
        yield window


def application() -> Any:
    from PySide6.QtCore import QtMsgType, qInstallMessageHandler
    from PySide6.QtWidgets import QApplication

    def instead_of_abort(kind: QtMsgType, _: object, text: str) -> None:
        if kind == QtMsgType.QtFatalMsg:
            message = f"error: Qt cannot open a window; check the display, and {_LIBRARIES}"
            print(message, file=sys.stderr, flush=True)
            os._exit(1)

    if running := QApplication.instance():
        return running
    if sys.platform == "linux" and not any(
        map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))
    ):
        raise SettingError("there is no display; run this on a desktop, or through `ssh -X`")
    qInstallMessageHandler(instead_of_abort)
    made = QApplication(["neurorelay"])
    qInstallMessageHandler(None)
    made.setStyle("Fusion")
    return made


def _load_window() -> type["Window"]:
    os.environ["PYQTGRAPH_QT_LIB"] = "PySide6"  # where another binding is installed too
    try:
        from .window import Window
    except ImportError as error:
        raise SettingError(f"Qt cannot be loaded ({error}); {_LIBRARIES}") from None
    return Window


def _first_scene(traces: Worker) -> Scene:
    first = traces.first()
    if isinstance(first, Trouble):
        raise RecordingError(first.text)
    assert isinstance(first, Opened)
    return Scene(*first)
