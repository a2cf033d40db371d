"""The names in a folder that holds the fits of several colour channels."""

from ..fitting import ChannelFit

NAME = "channels.json"


def folder_of(number: int) -> str:
    return f"channel-{number:d}"


def channels_text(channel_fit: ChannelFit) -> str:
    return channel_fit._to_json()
