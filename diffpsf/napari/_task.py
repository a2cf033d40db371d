"""Work off the main thread, with its progress, a way to cancel it, and what it has to say."""

import threading
from collections.abc import Callable

from magicgui import widgets
from qtpy.QtCore import QObject, Signal  # pyright: ignore[reportPrivateImportUsage]
from qtpy.QtWidgets import QPlainTextEdit
from superqt.utils import create_worker

from .._errors import explained
from .._types import Foreign, Progress

_STEPS = 1000


class _Cancelled(BaseException):
    """It is no `Exception`, so that no handler on the way takes it for a failure."""


class _Reporter(QObject):
    reported = Signal(str, float)


class Task(widgets.Container):
    """Runs one piece of work at a time."""

    def __init__(self) -> None:
        self.bar = widgets.ProgressBar(max=_STEPS, visible=False)
        self.cancel = widgets.PushButton(text="Cancel", visible=False)
        super().__init__(widgets=[self.bar, self.cancel], labels=False)
        self.margins = (0, 0, 0, 0)
        # Plain, since layers' names and files' headers end up here.
        self.status = QPlainTextEdit()
        self.status.setReadOnly(True)
        self.native.layout().addWidget(self.status)
        self.busy, self._stop, self._reporter = False, threading.Event(), _Reporter()
        self._reporter.reported.connect(self._show_progress)
        self.cancel.changed.connect(lambda: self._stop.set())
        self.native.destroyed.connect(lambda *_, stop=self._stop: stop.set())

    def start(
        self,
        work: Callable[[Progress], Foreign],
        show: Callable[[Foreign], str],
        *,
        quiet: bool = False,
        then: Callable[[], None] = lambda: None,
    ) -> None:
        """`show` gets the result on the main thread, and returns what to say of it."""
        if self.busy:
            return
        self.busy, doubts = True, []
        self._stop.clear()
        if not quiet:
            self.bar.visible = self.cancel.visible = True
            self._show_progress("Starting", 0.0)

        def finish(outcome: Foreign) -> None:
            self.busy = self.bar.visible = self.cancel.visible = False
            if isinstance(outcome, _Cancelled) or self._stop.is_set():
                self.status.setPlainText("Cancelled.")
            elif isinstance(outcome, Exception):
                self.fail(outcome)
            else:
                said = show(outcome)
                more = [f"Warning: {text}" for text in dict.fromkeys(doubts) if text not in said]
                self.status.setPlainText("\n\n".join([said, *more]))
            then()

        worker: Foreign = create_worker(self._attempt, work, _start_thread=False)
        worker.warned.connect(lambda warning: doubts.append(str(warning[0])))
        worker.returned.connect(finish)
        worker.start()

    def fail(self, error: Exception) -> None:
        self.status.setPlainText(f"Error: {explained(error) or repr(error)}")
        if explained(error) is None:
            raise error

    def _attempt(self, work: Callable[[Progress], Foreign]) -> Foreign:
        def report(description: str, share: float) -> None:
            if self._stop.is_set():
                raise _Cancelled
            self._reporter.reported.emit(description, share)

        try:
            return work(report)
        except (_Cancelled, Exception) as outcome:
            return outcome

    def _show_progress(self, description: str, share: float) -> None:
        self.bar.value = round(_STEPS * min(max(share, 0), 1))
        self.status.setPlainText(description)
