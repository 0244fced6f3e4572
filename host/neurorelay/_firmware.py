"""Where the firmware's files are: inside an installed package, or beside it in a checkout."""

from pathlib import Path


def firmware_folder() -> Path:
    package = Path(__file__).resolve().parent
    checkout = package.parent.parent / "firmware"
    return checkout if package.parent.name == "host" else package / "_firmware_files"
