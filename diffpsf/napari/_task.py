"""A widget that runs work off the main thread, with a progress bar, a cancel button and status text."""

import threading
from collections.abc import Callable
from typing import TypeVar

from magicgui import widgets
from qtpy.QtCore import QObject, Signal  # pyright: ignore[reportPrivateImportUsage]
from qtpy.QtWidgets import QPlainTextEdit
from superqt.utils import create_worker

from .._errors import user_message
from .._types import Progress

T = TypeVar("T")
_PROGRESS_BAR_STEPS = 1000


class _Cancelled(BaseException):
    """Stops the work. It is not an `Exception`, so that no handler mistakes it for a failure."""


class _ProgressSignal(QObject):
    reported = Signal(str, float)


class BackgroundTask(widgets.Container):
    """Runs one piece of work at a time, and ignores requests while it is `busy`."""

    def __init__(self) -> None:
        self.bar = widgets.ProgressBar(max=_PROGRESS_BAR_STEPS, visible=False)
        self.cancel = widgets.PushButton(text="Cancel", visible=False)
        super().__init__(widgets=[self.bar, self.cancel], labels=False)
        self.margins = (0, 0, 0, 0)
        # The text is plain, so that markup in a layer's name or a file's header is not rendered.
        self.status = QPlainTextEdit()
        self.status.setReadOnly(True)
        self.native.layout().addWidget(self.status)  # `native` is the underlying Qt widget.
        self.busy, self._stop, self._progress = False, threading.Event(), _ProgressSignal()
        self._progress.reported.connect(self._show_progress)
        self.cancel.changed.connect(lambda: self._stop.set())
        self.native.destroyed.connect(lambda *_, stop=self._stop: stop.set())

    def start(
        self,
        work: Callable[[Progress], T],  # `Progress` is a callback of (description, fraction done).
        show: Callable[[T], str],
        *,
        quiet: bool = False,
        then: Callable[[], None] = lambda: None,
    ) -> None:
        """Run `work` in a thread, without a progress bar if `quiet`.

        On the main thread, `show` gets the result and returns the status text. `then` runs last.
        """
        if self.busy:
            return
        self.busy, warnings = True, []
        self._stop.clear()
        if not quiet:
            self.bar.visible = self.cancel.visible = True
            self._show_progress("Starting", 0.0)

        def finish(outcome: T | _Cancelled | Exception) -> None:
            self.busy = self.bar.visible = self.cancel.visible = False
            if isinstance(outcome, _Cancelled) or self._stop.is_set():
                self.status.setPlainText("Cancelled.")
            elif isinstance(outcome, Exception):
                self.show_error(outcome)
            else:
                status = show(outcome)
                new = [f"Warning: {text}" for text in dict.fromkeys(warnings) if text not in status]
                self.status.setPlainText("\n\n".join([status, *new]))
            then()

        worker = create_worker(self._run_catching_errors, work, _start_thread=False)
        worker.warned.connect(lambda warning: warnings.append(str(warning[0])))
        worker.returned.connect(finish)
        worker.start()

    def show_error(self, error: Exception) -> None:
        """Show the error, and raise it too if it is a bug rather than bad input."""
        self.status.setPlainText(f"Error: {user_message(error) or repr(error)}")
        if user_message(error) is None:
            raise error

    def _run_catching_errors(self, work: Callable[[Progress], T]) -> T | _Cancelled | Exception:
        def report(description: str, fraction: float) -> None:
            if self._stop.is_set():
                raise _Cancelled
            self._progress.reported.emit(description, fraction)

        try:
            return work(report)
        except (_Cancelled, Exception) as error:
            return error

    def _show_progress(self, description: str, fraction: float) -> None:
        self.bar.value = round(_PROGRESS_BAR_STEPS * min(max(fraction, 0), 1))
        self.status.setPlainText(description)
