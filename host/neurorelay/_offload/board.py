"""A card that is still in its board, read over USB or BLE."""

import time
from contextlib import ExitStack, closing
from functools import partial

from .. import _card
from .._errors import BoardTimeoutError, LinkError, SettingError
from .._session import Session
from ..emulator.options import emulated_board
from ..links import clock_for, lasting_address
from .sources import CardFile, Source

_CHUNK_BYTES = 4096
_SEARCH_BYTES = 32 << 10  # more than a second of the radio for each file
_PATIENCE_S = 10.0
_OUTAGE_S = 60.0
_RETRY_S = 0.2


def board_source(address: str, erase: bool, opened: ExitStack) -> Source:
    if emulated_board(address):
        raise SettingError(
            "a new emulated board has an empty card; give the card's image, or the address that "
            "`neurorelay emulate --card IMAGE` prints"
        )
    board = opened.enter_context(closing(_Board(address, opened)))
    # A file may be closed, or begun, while the list is on its way.
    being_written = [_card.card_status(board.session).file]
    listed = _card.list_files(board.session)
    being_written.append(_card.card_status(board.session).file)
    first_open = min(filter(None, being_written), default=None)
    files = []
    for number, size in listed:
        access = partial(board.read, number), partial(board.erase, number)
        is_open = first_open is not None and number >= first_open
        files.append(CardFile(f"{number:08d}.NRL", number, size, *access, is_open=is_open))
    # What is about to be erased is searched to its end, however slow the link.
    return Source(files, _CHUNK_BYTES) if erase else Source(files, _CHUNK_BYTES, _SEARCH_BYTES)


class _Board:
    def __init__(self, address: str, opened: ExitStack) -> None:
        self._clock = opened.enter_context(closing(clock_for(address)))
        self.session = Session(address, self._clock, _PATIENCE_S)
        self._address = lasting_address(address)
        self._serial = self.session.hello.serial

    def read(self, number: int, offset: int, count: int) -> bytes:
        """Waits out a broken link, such as an animal's walk out of range."""
        deadline_s = time.monotonic() + _OUTAGE_S
        is_linked = True
        while True:
            try:
                if not is_linked:
                    self._reconnect()
                return _card.read_file(self.session, number, offset, count)
            except (LinkError, BoardTimeoutError) as error:
                if time.monotonic() > deadline_s:
                    raise LinkError(
                        f"the board has been out of reach for {_OUTAGE_S:g} s; what was copied is "
                        "kept, and the same command goes on from there"
                    ) from error
                is_linked = False
                time.sleep(_RETRY_S)

    def erase(self, number: int) -> None:
        _card.erase_file(self.session, number)

    def close(self) -> None:
        self.session.close()

    def _reconnect(self) -> None:
        self.session.close()
        self.session = Session(self._address, self._clock, _PATIENCE_S)
        if self.session.hello.serial != self._serial:
            raise LinkError("another board has taken its place")
