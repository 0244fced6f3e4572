"""How true the stamps are that an LSL inlet gets, against the emulator's truth, in real time.

python benchmarks/lsl.py [--seconds 60] [--link usb|ble]

LSL is kept on this computer's loopback, on ports of its own.
"""

import argparse
import contextlib
import json
import os
import secrets
import socket
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import neurorelay
from neurorelay.emulator.launcher import LaunchedEmulator
from neurorelay.emulator.options import PLAIN, RADIO, Options, Rig

CHIP_ERROR, BOARD_ERROR = 100e-6, -100e-6
PULSE_S = 0.5
_PORTS = 16


def loopback_pylsl(folder: Path) -> Any:
    """liblsl reads its configuration once, and without one multicasts to the whole site."""
    if "pylsl" in sys.modules:
        raise RuntimeError("pylsl was loaded before it could be kept on loopback")
    port = _free_ports()
    (folder / "lsl_api.cfg").write_text(
        f"[ports]\nIPv6 = disable\nMulticastPort = {port}\nBasePort = {port + 1}\n"
        f"PortRange = {_PORTS - 1}\nAllowRandomPorts = 0\n"
        "[multicast]\nResolveScope = machine\nMachineAddresses = {127.0.0.1}\n"
        "ListenAddress = 127.0.0.1\nInterfaces = {127.0.0.1}\n"
        f"[lab]\nKnownPeers = {{127.0.0.1}}\nSessionID = {secrets.token_hex(8)}\n"
        "[log]\nlevel = -3\n"
    )
    os.environ["LSLAPICFG"] = str(folder / "lsl_api.cfg")
    import pylsl

    pylsl.protocol_version()  # has it read now, while the file is sure to be there
    return pylsl


def _free_ports() -> int:
    """The first of a row that nothing uses, since a search asks every one of them."""
    while True:
        first = 20_000 + _PORTS * secrets.randbelow(700)
        with contextlib.suppress(OSError):
            for port in range(first, first + _PORTS):
                for kind in (socket.SOCK_DGRAM, socket.SOCK_STREAM):
                    with socket.socket(type=kind) as probe:
                        probe.bind(("127.0.0.1", port))
            return first


def open_inlet(pylsl: Any, name: str) -> Any:
    [info] = pylsl.resolve_byprop("name", name, timeout=60)
    inlet = pylsl.StreamInlet(info)
    inlet.open_stream(60)
    return inlet


def measure(pylsl: Any, folder: Path, link: str, duration_s: float) -> None:
    seen = folder / f"{link}.observations"
    rig = Rig(
        clock_error=CHIP_ERROR,
        board_clock_error=BOARD_ERROR,
        radio_jitter_s=30e-3,
        observations=str(seen),
    )
    faults = (f"pulse@{PULSE_S}s,every={PULSE_S}s",)
    options = Options("pattern", faults=faults, board=RADIO if link == "ble" else PLAIN, rig=rig)
    settings = {"rate_hz": 1000, "frame_bits": 32}
    stamps_s: list[float] = []
    delays_s: list[float] = []
    with (
        contextlib.closing(LaunchedEmulator(options)) as emulator,
        neurorelay.connect(emulator.address, chip="pattern", settings=settings) as board,
        ThreadPoolExecutor(1) as pool,
    ):
        job = pool.submit(board.record, folder / link, duration_s, lsl=link)
        samples, markers = open_inlet(pylsl, link), open_inlet(pylsl, f"{link}-markers")
        edges_s = []
        while not job.done():
            _, new = samples.pull_chunk(max_samples=1 << 14)
            stamps_s += new
            delays_s += [pylsl.local_clock() - stamp_s for stamp_s in new]
            texts, new = markers.pull_chunk()
            edges_s += [at for [text], at in zip(texts, new, strict=True) if "rising" in text]
            time.sleep(0.005)
        recording = job.result()
    if recording.gaps:
        raise SystemExit("samples were lost, so the stamps cannot be matched; use a quiet machine")
    observations = map(json.loads, seen.read_text().splitlines())
    [begin_s] = [each["monotonic_s"] for each in observations if each["kind"] == "begin"]
    begin_s += pylsl.local_clock() - time.monotonic()
    # The inlet joined late, and has everything from there to the end.
    numbers = np.arange(recording.samples - len(stamps_s), recording.samples)
    errors_ms = 1e3 * (stamps_s - (begin_s + numbers / (recording.rate_hz * (1 + CHIP_ERROR))))
    edges_ms = 1e3 * ((np.array(edges_s) - begin_s + PULSE_S / 2) % PULSE_S - PULSE_S / 2)
    print(f"{link}, {len(stamps_s)} samples and {len(edges_s)} input edges")
    for name, ms in ("samples' error", errors_ms), ("markers' error", edges_ms):
        print(f"  {name}: {np.median(abs(ms)):.2f} ms typical, {abs(ms).max():.2f} at worst")
    typical_ms, worst_ms = 1e3 * np.median(delays_s), 1e3 * max(delays_s)
    print(f"  age on arrival: {typical_ms:.0f} ms typical, {worst_ms:.0f} at worst")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--link", choices=("usb", "ble"), action="append")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        pylsl = loopback_pylsl(Path(folder))
        for link in options.link or ("usb", "ble"):
            measure(pylsl, Path(folder), link, options.seconds)


if __name__ == "__main__":
    main()
