"""Publishes a recording on Lab Streaming Layer while it is made. docs/lsl.md has the streams."""
