"""Where downloads are kept, and whatever else can be made again."""

import os
from pathlib import Path


def cache_folder() -> Path:
    """The user's cache, or NEURORELAY_CACHE. It may not exist yet."""
    if chosen := os.environ.get("NEURORELAY_CACHE"):
        return Path(chosen).expanduser()
    from platformdirs import user_cache_path

    return user_cache_path("neurorelay", appauthor=False)
