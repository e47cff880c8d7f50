"""Faults that the user can mend, each with its exit code."""

import os


class AppError(Exception):
    """A fault explained by its file, cause and remedy, and shown without a traceback."""

    exit_code = 1

    def __init__(self, cause: str, remedy: str, path: str | os.PathLike[str] | None = None):
        super().__init__(cause, remedy, path)
        self.cause = cause
        self.remedy = remedy
        self.path = path

    def __str__(self) -> str:
        where = f"{os.fspath(self.path)}: " if self.path else ""
        return f"{where}{self.cause.rstrip('.')}. {self.remedy}"


class InvalidBidsError(AppError):
    exit_code = 16


class UnknownLevelError(AppError):
    exit_code = 17


class NothingSelectedError(AppError):
    exit_code = 18


class UsageError(AppError):
    exit_code = 64


class BadDataError(AppError):
    """The science raises this without a path; the workflow adds the run's file."""

    exit_code = 65


class MissingInputError(AppError):
    exit_code = 66


class CannotCreateError(AppError):
    exit_code = 73


class InputOutputError(AppError):
    exit_code = 74
