"""The relay firmware: a portable core, and one module a board in `boards`."""

VERSION = "0.1.0"
