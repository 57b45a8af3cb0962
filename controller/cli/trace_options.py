"""The options that `replay`, `record`, `publish` and `init` share."""

import io
from enum import StrEnum
from pathlib import Path
from typing import Annotated, get_args

import typer
from pydantic import ValidationError

from controller.config import Config, load_config
from controller.config.model import KafkaSection
from controller.config.source import LogName
from controller.errors import UsageError
from controller.process.logs import start_logging
from controller.sources.files.columns import parse_columns
from controller.sources.files.reader import FileFlags

FileFormat = StrEnum("FileFormat", ["csv", "jsonl", "parquet", *get_args(LogName)])  # type: ignore[misc]


def _option(flag: str, metavar: str | None, panel: str, text: str) -> object:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel=panel)


FormatOption = Annotated[
    FileFormat | None, _option("--format", None, "Files", "Their format, if its detection fails.")
]
ColumnOption = Annotated[
    list[str] | None, _option("--column", "FIELD=NAME", "Files", "The column of a field, such as object=key.")
]
EncodingOption = Annotated[
    str | None, _option("--encoding", "NAME", "Files", "A code page other than Unicode and Windows-1252.")
]
SkipOption = Annotated[bool, _option("--skip-bad-rows", None, "Files", "Count bad rows instead of stopping.")]
SeedOption = Annotated[
    int | None, _option("--random-sites", "SEED", "Files", "Give events with no site a random one.")
]
MemoryOption = Annotated[
    int, typer.Option("--memory-mib", min=1, metavar="MIB", help="Sort on disk once events take more.")
]
SinceOption = Annotated[str | None, typer.Option(metavar="TIME", help="Leave out earlier events.")]
UntilOption = Annotated[str | None, typer.Option(metavar="TIME", help="Leave out later events.")]
TopicOption = Annotated[str | None, _option("--topic", "NAME", "Kafka", "In place of the config's topic.")]
FromOffsetOption = Annotated[
    list[str] | None, _option("--from-offset", "[PARTITION:]N", "Kafka", "The first offset to read.")
]
ToOffsetOption = Annotated[
    list[str] | None, _option("--to-offset", "[PARTITION:]N", "Kafka", "The first offset not to read.")
]
MEMORY_MIB = 512


def load_with_flags(path: Path, topic: str | None, seed: int | None = None) -> Config:
    """The config, with the flags that stand for its keys. Starts logging as it says."""
    config = load_config(path)
    start_logging(config.log)
    if topic is not None:
        try:
            KafkaSection(topic=topic)
        except ValidationError:
            raise UsageError(
                f"--topic {topic!r}: must be up to 200 letters, digits, '.', '_' and '-'"
            ) from None
        config = config.model_copy(update={"kafka": config.kafka.model_copy(update={"topic": topic})})
    changes: dict[str, object] = {} if seed is None else {"random_seed": seed, "default_site": None}
    return config.model_copy(update={"source": config.source.model_copy(update=changes)})


def file_flags(file_format: str | None, columns: list[str] | None, encoding: str | None) -> FileFlags:
    """Checks `--format`, `--column` and `--encoding`."""
    return FileFlags(file_format, parse_columns(columns or []), _check_encoding(encoding))


def _check_encoding(name: str | None) -> str | None:
    try:
        return None if name is None else io.TextIOWrapper(io.BytesIO(), name).encoding
    except (LookupError, ValueError):
        raise UsageError(f"--encoding {name}: not a known text encoding") from None
