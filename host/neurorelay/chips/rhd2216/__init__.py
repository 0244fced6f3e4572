"""Intan's RHD2216: 16 differential amplifiers."""

from .._intan.driver import Rhd2000
from .._intan.options import setting_table
from .._intan.registers import COMPANY


class Rhd2216(Rhd2000):
    name = "rhd2216"
    identity = int.from_bytes(COMPANY + bytes([2]))
    amplifiers, unipolar = 16, False
    setting_table = setting_table(amplifiers, rate_hz=10_000)


CHIP = Rhd2216
