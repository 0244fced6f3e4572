"""Time and memory of `train seizures` on a synthetic patient with a real summary's shape.

Each listed file is an hour of 23 channels of noise, with a rhythm on one during its seizures.
"""

import argparse
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import edfio
import numpy as np

from neurorelay.signals.chb_mit import read_summary

SUMMARY = Path(__file__).parents[2] / "shared" / "recordings" / "eeg" / "chb01-summary.txt"
RATE_HZ = 256


def write_hour(path: Path, seizures: list[tuple[float, float]], rng: np.random.Generator) -> None:
    signals = []
    for channel in range(23):
        uv = rng.normal(0, 20, 3600 * RATE_HZ)
        for start_s, stop_s in seizures if channel == 20 else []:
            at = np.arange(int(start_s * RATE_HZ), min(int(stop_s * RATE_HZ), len(uv)))
            uv[at] += 60 * np.sin(2 * np.pi * 20.3 * at / RATE_HZ)
        signals.append(edfio.EdfSignal(uv, RATE_HZ, label=f"E{channel}", physical_dimension="uV"))
    edfio.Edf(signals).write(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("summary", nargs="?", type=Path, default=SUMMARY)
    summary, rng = parser.parse_args().summary, np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shutil.copy(summary, folder)
        write_hour(folder / "quiet", [], rng)
        for file, seizures in read_summary(summary).items():
            if seizures:
                write_hour(folder / file, seizures, rng)
            else:
                os.link(folder / "quiet", folder / file)  # to spare the disk
        command = ["neurorelay", "train", "seizures", "model", ".", "--chip", "cht16"]
        began_s = time.monotonic()
        subprocess.run([sys.executable, "-m", *command], cwd=folder, check=True)
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak_mb = usage.ru_maxrss / (1 << 20 if sys.platform == "darwin" else 1 << 10)
    cpu_s = usage.ru_utime + usage.ru_stime
    print(f"{time.monotonic() - began_s:.0f} s, {cpu_s:.0f} s of CPU, {peak_mb:.0f} MB at most")


if __name__ == "__main__":
    main()
