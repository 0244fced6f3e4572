"""Every script in examples/ runs as a user would run it, in an empty folder."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
ARGUMENTS = {"plot_traces": [ROOT / "fixtures" / "recording-v1", "traces.png"]}
SAYS = {
    "bbci64_artifacts": r"after removal: 0\.\d+ uV at the pulse rate, (9|10)\.\d+ uV of tone",
    "cs16_spectrogram": r"SNDR [12]\d\.\d dB",
    "cht16_seizures": r"18 s\nseizure detected from (8|9|10)\.\d to 1[89]\.\d s\nsee",
}


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_runs(script, tmp_path):
    command = [sys.executable, script, *ARGUMENTS.get(script.stem, [])]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    assert done.stdout or any(tmp_path.iterdir())
    assert re.search(SAYS.get(script.stem, ""), done.stdout), done.stdout
