"""A chip's pins as a logic analyser has them: drawn from an emulator, or read into a recording."""
