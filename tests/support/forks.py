"""`streamfilter` commands in processes of their own, forked from one that has loaded everything already."""

import multiprocessing
import os
import sys
import threading
from pathlib import Path

from streamfilter.cli import main
from tests.support.kafka import ProcessWorker, wait_until

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.support.loaded"])
_POLLING = threading.Lock()  # of two threads that poll one child, one would get a wrong status


def _run(arguments, output):
    for name in [name for name in os.environ if name.startswith("STREAMFILTER_")]:
        del os.environ[name]
    with Path(output).open("ab") as file:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(file.fileno(), stream.fileno())
    main(arguments)


class Fork:
    """As much of `subprocess.Popen` as the tests need. All that it prints goes to one file."""

    def __init__(self, arguments, output):
        self._process = _CONTEXT.Process(target=_run, args=(list(map(str, arguments)), output), daemon=True)
        self._status = None
        with _POLLING:
            self._process.start()

    def poll(self):
        with _POLLING:
            if self._status is None and (status := self._process.exitcode) is not None:
                self._status = status
                self._process.close()  # or hundreds of them would use up the file descriptors
            return self._status

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self._process.pid, number)

    def wait(self, timeout):
        wait_until(lambda: self.poll() is not None, "a process to end", timeout)
        return self.poll()


class ForkedWorker(ProcessWorker):
    def _launch(self, arguments, log):
        return Fork(arguments, log.name)
