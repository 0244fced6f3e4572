"""The FPGA chip, in Amaranth. `neurorelay fpga build` is its only interface; see docs/fpga.md.

Private: see docs/api.md.
"""
