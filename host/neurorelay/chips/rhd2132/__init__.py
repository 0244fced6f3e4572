"""Intan's RHD2132: 32 amplifiers with a common reference."""

from .._intan.driver import Rhd2000
from .._intan.options import setting_table
from .._intan.registers import COMPANY


class Rhd2132(Rhd2000):
    name = "rhd2132"
    identity = int.from_bytes(COMPANY + bytes([1]))
    amplifiers, unipolar = 32, True
    setting_table = setting_table(amplifiers, rate_hz=5000)


CHIP = Rhd2132
