"""What can go wrong. Each message is one line that names the cause and the remedy."""


class NeurorelayError(Exception):
    """The base of every error that is the user's to act on, rather than a bug."""


class SettingError(NeurorelayError, ValueError):
    """A setting, option, configuration file or signal file cannot be used."""


class BoardError(NeurorelayError):
    """The board or its chip refused, or is not what was expected."""


class LinkError(BoardError):
    """The link to the board cannot be opened, or has closed."""


class BoardTimeoutError(BoardError, TimeoutError):
    """The link is open, but the board does not answer."""


class RecordingError(NeurorelayError):
    """A recording cannot be created, written, read or exported."""


class NeurorelayWarning(UserWarning):
    """Work went on, but the user should know."""
