"""What can go wrong with a file. All errors are `ValueError`s, like any other bad input."""


class FileError(ValueError):
    """A file cannot be read or written as asked. The message gives the cause and the cure."""


class MissingFileError(FileError, FileNotFoundError):
    """There is nothing at the path."""


class DamagedFileError(FileError):
    """The file is empty, truncated or not what its name says."""


class UnsupportedFileError(FileError):
    """The file may be sound, but uses something that diffpsf cannot read."""


class ExistingFileError(FileError, FileExistsError):
    """Writing would replace a file, which was not asked for."""


class BusyFileError(FileError):
    """Another run or program is using the output."""


class MissingReaderError(FileError, ImportError):
    """The library for this format is not installed."""


class FileWarning(UserWarning):
    """A file was read, but something in it is ambiguous or contradicts itself."""


def explained(error: BaseException) -> str | None:
    """What to tell a user of an error, or None if it is a fault of the program's."""
    if isinstance(error, ValueError | OSError):
        return str(error)
    exhausted = isinstance(error, RuntimeError) and "RESOURCE_EXHAUSTED" in str(error)
    if exhausted or isinstance(error, MemoryError):
        return "out of memory. Use a smaller grid, or crop the stack."
    return None
