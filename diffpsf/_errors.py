"""The errors and the warning about files. Each error is a `ValueError`, like any other bad input."""


class FileError(ValueError):
    """A file cannot be read or written as asked. The message gives the cause and the remedy."""


class MissingFileError(FileError, FileNotFoundError):
    """No file or folder exists at the path."""


class DamagedFileError(FileError):
    """The file is empty, truncated or not what its name says."""


class UnsupportedFileError(FileError):
    """The file may be intact, but uses a format or feature that diffpsf cannot read."""


class ExistingFileError(FileError, FileExistsError):
    """Writing would replace an existing file, and the user did not allow that."""


class BusyFileError(FileError):
    """Another run or program is using the output."""


class MissingReaderError(FileError, ImportError):
    """The library for this format is not installed."""


class FileWarning(UserWarning):
    """A file was read, but something in it is ambiguous or contradicts itself."""


def user_message(error: BaseException) -> str | None:
    """Return the text to show a user for an error, or None if the error indicates a bug in diffpsf."""
    if isinstance(error, ValueError | OSError):
        return str(error)
    exhausted = isinstance(error, RuntimeError) and "RESOURCE_EXHAUSTED" in str(error)
    if exhausted or isinstance(error, MemoryError):
        return "out of memory. Use a smaller grid, or crop the stack."
    return None
