"""An emulated SD card: the SPI protocol, on top of an image file."""

from .image import create_image
from .sd import SdCard

__all__ = ["SdCard", "create_image"]
