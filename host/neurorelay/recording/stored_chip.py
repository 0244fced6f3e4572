"""The chip that made a recording, with the model that the recording keeps."""

from .._errors import RecordingError, SettingError
from ..chips import named_chip
from ..chips.base import Chip
from ..chips.trained import Trained
from . import documents
from .description import RunDescription
from .log import Log
from .logfile import document_part


def stored_chip(log: Log, description: RunDescription) -> Chip:
    try:
        trained = stored_model(log, description.model) if description.model else None
        if description.model and not trained:
            raise RecordingError(
                f"{log.path} has no intact copy of its model ({description.model[:12]}); put it "
                "with the recording's other files, or restore it from a copy"
            )
        return described_chip(description, trained)
    except SettingError as error:
        if description.own_chip:
            raise RecordingError(
                f"{log.path} is of the chip {description.chip}: {error}"
            ) from error
        raise RecordingError(
            f"{log.path} was made by neurorelay {description.host_version} with a chip or "
            f"setting that this version lacks; upgrade neurorelay ({error})"
        ) from error


def described_chip(description: RunDescription, trained: Trained | None) -> Chip:
    if not description.own_chip:
        return named_chip(description.chip)(description.settings, trained)
    from ..chips._own.stored import restore

    return restore(description.chip, description.own_chip, description.settings, trained)


def stored_model(log: Log, digest: str) -> Trained | None:
    """It opens each file, so this reads little, unless damage sends it on to other copies."""
    assembler = documents.Assembler()
    for file in log.files:
        for packet in file.packets():
            part = document_part(packet, documents.MODEL_TOPIC)
            if part and (text := assembler.add(part)):
                trained = Trained.from_json(text, "its model")
                if trained.digest == digest:
                    return trained
    return None
