"""One module a board. Each has a `Board` that fits `relay.hardware.Board`."""
