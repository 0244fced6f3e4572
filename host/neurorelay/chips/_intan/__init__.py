"""What Intan's RHD2000 amplifiers share. docs/intan.md names the source of each fact."""
