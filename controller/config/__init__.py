"""The config file: its sections, and how it is read."""

from controller.config.load import load_config
from controller.config.model import Config

__all__ = ["Config", "load_config"]
