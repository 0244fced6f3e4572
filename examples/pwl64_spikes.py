"""The pwl64 paper's experiment, on an emulated chip: calibrate, track, then send only spikes.

    python examples/pwl64_spikes.py [PICTURE.png]

The emulator plays the same signal in both modes, so each spike can be laid over its own samples.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import neurorelay

with (
    tempfile.TemporaryDirectory() as folder,
    neurorelay.connect(
        "emulated", chip="pwl64", settings={"channels": "0-15"}, speed="max"
    ) as board,
):
    tuned = board.calibrate((200, 7000), peak_uv=340)
    print(f"channels that cannot reach 200-7000 Hz: {tuned.out_of_band or 'none'}")
    tracked = board.record(Path(folder, "tracked"), "1s")
    board.configure(mode="spikes")
    compressed = board.record(Path(folder, "spikes"), "1s")
    samples_uv, lines_uv, spikes = tracked.read(), compressed.read(), compressed.spikes()
    saved = 1 - compressed.info()["bytes"] / tracked.info()["bytes"]

within = lines_uv != 0
likeness = np.corrcoef(samples_uv[within], lines_uv[within])[0, 1]
print(f"{len(spikes)} spikes, {spikes.overflowed} overflowed; {saved:.0%} less on disk")
print(f"their lines correlate with the samples at {likeness:.2f}")

if sys.argv[1:]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 5), layout="constrained")
    for spike, axes in zip(range(len(spikes)), figure.subplots(2, 4).flat, strict=False):
        channel, peak = spikes.channel_ids[spike], spikes.samples[spike]
        near = np.arange(max(0, peak - 30), peak + 75)
        axes.plot((near / tracked.rate_hz - spikes.times_s[spike]) * 1e3, samples_uv[near, channel])
        axes.plot(spikes.corners_s[spike] * 1e3, spikes.corners_uv[spike], "o-")
        axes.set(title=f"channel {channel}", xlabel="ms", ylabel="µV")
    figure.legend(["tracking", "47 bits"], loc="outside upper center", ncols=2)
    figure.savefig(sys.argv[1])
