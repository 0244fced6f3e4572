"""Which GPIO does what, a table a board. `/pins.json` on the board overrides single entries.

The host imports this file too, to refuse a bad override before it is installed.
"""

NOT_WIRED = -2
PICO = {
    "data": 2,
    "clock": 3,
    "sync": 4,
    "clock_out": 5,
    "trigger": 6,
    "input_0": 7,
    "input_1": 8,
    "card_sck": 10,
    "card_mosi": 11,
    "card_miso": 12,
    "card_cs": 13,
    "miso": 16,
    "cs": 17,
    "sck": 18,
    "mosi": 19,
    "enable": 20,
    "power": 27,
    "battery": NOT_WIRED,
    "led": 25,
}
ON_RADIO = -1  # the Pico W's own LED hangs on its radio chip
PICO_W = dict(PICO, led=ON_RADIO)
TABLES = {"pico": PICO, "pico_w": PICO_W}

_ON_THE_HEADER = list(range(23)) + [26, 27, 28]
# Were one moved, what is wired to its old place could be driven by a clock or a chip select.
_FIXED = ("enable", "trigger")
_ON_THE_ADC = (26, 27, 28)
_VSYS = 29  # through a divider by 3; on a Pico W it is the radio's clock too
# An SPI block's signals repeat every four GPIOs, and the two blocks take turns every eight.
_SPI_ROLES = {"miso": 0, "sck": 2, "mosi": 3}


def spi_block(sck: int) -> int:
    return sck >> 3 & 1


def full_scale_mv(battery: int) -> int:
    """On a header pin, the battery is measured between two equal resistors."""
    return 3300 * (3 if battery == _VSYS else 2)


def _place_card(pins: "dict[str, int]", overrides: "dict[str, int]") -> None:
    """A board whose other wires were moved into the card's place has no card."""
    names = [name for name in pins if name.startswith("card_")]
    block = spi_block(pins["card_sck"])
    if not any(name in overrides for name in names):
        if block == spi_block(pins["sck"]) or any(pins[n] in overrides.values() for n in names):
            for name in names:
                pins[name] = NOT_WIRED
        return
    for name, role in _SPI_ROLES.items():
        gpio = pins["card_" + name]
        if gpio & 3 != role or spi_block(gpio) != block or block == spi_block(pins["sck"]):
            raise ValueError(f"card_{name} cannot be GPIO {gpio}; use pins of the other SPI")


def resolve(board: str, overrides: "dict[str, int]") -> "dict[str, int]":
    """The board's table with these changes. Raises ValueError, with the remedy."""
    pins = dict(TABLES[board])
    for name, gpio in overrides.items():
        if name not in pins:
            raise ValueError(f"there is no pin {name}; choose from " + ", ".join(sorted(pins)))
        if name in _FIXED and gpio != pins[name]:
            raise ValueError(f"{name} is a safety output and stays on GPIO {pins[name]}; wire that")
        if name == "battery":
            if gpio not in _ON_THE_ADC + (NOT_WIRED,) and (board, gpio) != ("pico", _VSYS):
                raise ValueError(f"battery cannot be GPIO {gpio}; choose 26-28, or 29 on a Pico")
        elif gpio != pins[name] and gpio not in _ON_THE_HEADER:
            raise ValueError(f"{name} cannot be GPIO {gpio}; choose from 0-22 and 26-28")
        pins[name] = gpio
    _place_card(pins, overrides)
    users: dict[int, str] = {}
    for name in sorted(pins):
        if pins[name] != NOT_WIRED and users.setdefault(pins[name], name) != name:
            raise ValueError(f"{users[pins[name]]} and {name} are both GPIO {pins[name]}; move one")
    if pins["input_1"] != pins["input_0"] + 1:
        raise ValueError("input_1 must be the GPIO after input_0; move both")
    for name, role in _SPI_ROLES.items():
        if pins[name] & 3 != role or spi_block(pins[name]) != spi_block(pins["sck"]):
            raise ValueError(f"{name} cannot be GPIO {pins[name]}; use pins of one hardware SPI")
    return pins
