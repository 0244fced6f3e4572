"""Sets a chip up again when it has lost its power, and with that its registers, during a run."""

from construct import Container

from neurorelay_protocol import packets
from neurorelay_protocol.messages import Cause, EventCode

from ._connection import Connection
from ._errors import BoardError, BoardTimeoutError, LinkError
from ._runs import Run
from ._session import RebootError, Received
from ._timing import Interval


class ChipWatch:
    """The run goes on meanwhile, so the board counts the gap. SPI is quiet while all is well."""

    def __init__(self, connection: Connection) -> None:
        self.suspicious = False
        """Set by whoever sees frames fail, or none come."""
        self._connection = connection
        self._lost_frames = 0

    def look(self, run: Run, status: Container) -> Received | None:
        """Given each status of a run under way. Returns the note of a loss of power, if any."""
        lost_frames = status.lost_slip + status.lost_silent
        suspicious = self.suspicious or lost_frames > self._lost_frames
        self.suspicious, self._lost_frames = False, lost_frames
        connection, note = self._connection, None
        if not suspicious or connection.board_watches_chip or not run.frame_clock:
            return None
        try:
            if connection.chip_has_forgotten():
                note = self._note(run)
                connection.load_chip()
        except (LinkError, BoardTimeoutError, RebootError):
            raise
        except BoardError:
            # Its power is off, or has gone again. A polled chip's SPI is refused once it is well.
            self.suspicious = not connection.chip.capture.commands
            if not connection.chip._id_steps():  # only a set-up that holds shows it to be back
                return None
        return note

    def _note(self, run: Run) -> Received:
        now_ns = self._connection.clock.steady_ns()
        frame = max(0, run.frames_until(Interval(now_ns, now_ns))[0])
        payload = packets.encode_event(EventCode.LOSS, cause=Cause.POWER, bound=0)
        return run.tally.own_event(payload, frame, max(0, run.boot_clock.board_us(now_ns)))
