"""Which GPIO does what, a table a board. `/pins.json` on the board overrides single entries.

The host imports this file too, to refuse a bad override before it is installed.
"""

PICO = {
    "data": 2,
    "clock": 3,
    "sync": 4,
    "clock_out": 5,
    "trigger": 6,
    "input_0": 7,
    "input_1": 8,
    "miso": 16,
    "cs": 17,
    "sck": 18,
    "mosi": 19,
    "led": 25,
}
ON_RADIO = -1  # the Pico W's own LED hangs on its radio chip
PICO_W = dict(PICO, led=ON_RADIO)
TABLES = {"pico": PICO, "pico_w": PICO_W}

_ON_THE_HEADER = list(range(23)) + [26, 27, 28]
# An SPI block's signals repeat every four GPIOs, and the two blocks take turns every eight.
_SPI_ROLES = {"miso": 0, "sck": 2, "mosi": 3}


def spi_block(sck: int) -> int:
    return sck >> 3 & 1


def resolve(board: str, overrides: "dict[str, int]") -> "dict[str, int]":
    """The board's table with these changes. Raises ValueError, with the remedy."""
    pins = dict(TABLES[board])
    for name, gpio in overrides.items():
        if name not in pins:
            raise ValueError(f"there is no pin {name}; choose from " + ", ".join(sorted(pins)))
        if gpio != pins[name] and gpio not in _ON_THE_HEADER:
            raise ValueError(f"{name} cannot be GPIO {gpio}; choose from 0-22 and 26-28")
        pins[name] = gpio
    users: dict[int, str] = {}
    for name in sorted(pins):
        if users.setdefault(pins[name], name) != name:
            raise ValueError(f"{users[pins[name]]} and {name} are both GPIO {pins[name]}; move one")
    if pins["input_1"] != pins["input_0"] + 1:
        raise ValueError("input_1 must be the GPIO after input_0; move both")
    for name, role in _SPI_ROLES.items():
        if pins[name] & 3 != role or spi_block(pins[name]) != spi_block(pins["sck"]):
            raise ValueError(f"{name} cannot be GPIO {pins[name]}; use pins of one hardware SPI")
    return pins
