"""What can go wrong with a file. All are `ValueError`s, like any other bad input."""


class MissingFileError(ValueError, FileNotFoundError):
    """There is nothing at the path."""


class DamagedFileError(ValueError):
    """The file is empty, truncated or not what its name says."""


class ExistingFileError(ValueError, FileExistsError):
    """Writing would replace a file, which was not asked for."""


class MissingReaderError(ValueError, ImportError):
    """The library for this format is not installed."""
