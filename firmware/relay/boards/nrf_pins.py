"""Which GPIO does what on a Seeed XIAO nRF52840. P1.n is 32 + n."""

from micropython import const

DATA = const(2)
CLOCK = const(3)
SYNC = const(28)
CS = const(29)
SCK = const(45)
MISO = const(46)
MOSI = const(47)
CARD_CS = const(4)
CARD_MISO = const(5)
CARD_SCK = const(43)
CARD_MOSI = const(44)
# Not on the header, which is full.
POWER = const(42)
SELECTS = (33, 34)  # the board drives these for its own two receivers
