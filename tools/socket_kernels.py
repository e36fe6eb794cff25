"""Start Jupyter kernels on Unix sockets: a pytest plugin, and as a script, papermill's command line.

Jupyter picks free TCP ports a moment before the kernel binds them. When notebooks run in parallel, another kernel
sometimes takes one first, and the run ends with "Kernel died before replying to kernel_info". Only make
loads this, since only it runs notebooks in parallel. Where there are no Unix sockets, the ports stay.

A busy machine can also stall a kernel's output, on which papermill gives up after four seconds. Here it waits longer.
"""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import count
from typing import Any
from unittest.mock import patch

from jupyter_client.manager import KernelManager
from papermill.clientwrap import PapermillNotebookClient

LONGEST_FOLDER = 90  # the whole path of a socket is limited to about 100 characters
PATIENCE = 300  # seconds, for the output of a cell that has finished


@contextmanager
def socket_kernels() -> Iterator[None]:
    """nbval and papermill's command line have no option for the transport, so it is set on every new manager."""
    initialize, numbers = KernelManager.__init__, count()

    def on_sockets(manager: KernelManager, *args: Any, **kwargs: Any) -> None:
        if os.name == "posix" and len(folder) <= LONGEST_FOLDER:
            kwargs |= {"transport": "ipc", "ip": os.path.join(folder, str(next(numbers)))}
        initialize(manager, *args, **kwargs)

    with tempfile.TemporaryDirectory() as folder, patch.object(KernelManager, "__init__", on_sockets):
        yield


@contextmanager
def patient_papermill() -> Iterator[None]:
    """papermill's command line has no option for this limit either."""
    initialize = PapermillNotebookClient.__init__

    def with_patience(client: PapermillNotebookClient, *args: Any, **kwargs: Any) -> None:
        initialize(client, *args, **{"iopub_timeout": PATIENCE} | kwargs)

    with patch.object(PapermillNotebookClient, "__init__", with_patience):
        yield


def pytest_configure(config: Any) -> None:
    stack = ExitStack()
    stack.enter_context(socket_kernels())
    stack.enter_context(patient_papermill())
    config.add_cleanup(stack.close)


if __name__ == "__main__":
    from papermill.cli import papermill

    with socket_kernels(), patient_papermill():
        papermill()
