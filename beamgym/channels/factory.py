"""From the keywords of ``gym.make`` to a config and its channel model."""

from typing import Any

from beamgym.channels.geometric import GeometricChannel
from beamgym.channels.model import ChannelModel
from beamgym.config import Config


def configure(**keywords: Any) -> tuple[Config, ChannelModel]:
    """Validate the keywords and build the channel model that they name."""
    config = Config.from_keywords(**keywords)
    if isinstance(config.channels, ChannelModel):
        return config, config.channels
    return config, GeometricChannel(config)
