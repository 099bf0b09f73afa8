"""Runs a notebook in a process of its own, forked from one that has made the slow imports.

The imports cost a new kernel more than most notebooks' cells do. The process that holds them
runs no cell itself, so nothing passes from one notebook to the next.
"""

import contextlib
import io
import multiprocessing
import os
import sys
import tempfile
import traceback
from pathlib import Path
from unittest import mock

SECONDS = 900


class NotebookError(Exception):
    """A cell failed, or its process did not come to the end."""


def run_cells(sources):
    """Run cells as Jupyter does: show the last value of each, and draw its figures."""
    from IPython.core.interactiveshell import InteractiveShell
    from matplotlib import pyplot as plt
    from traitlets.config import Config

    shell = InteractiveShell.instance(config=Config(HistoryManager={"enabled": False}))
    for source in sources:
        shell.run_cell(source).raise_error()
        for number in plt.get_fignums():
            figure = plt.figure(number)
            figure.set_layout_engine("none")  # It takes as long as the drawing, and cannot fail.
            figure.draw_without_rendering()
        plt.close("all")


def child(sources, folder, scratch, pipe):
    os.chdir(folder)
    sys.path.insert(0, "")
    os.environ |= {"MPLBACKEND": "Agg", "IPYTHONDIR": str(scratch)}
    # A forked process ends without the hooks that remove temporary folders.
    tempfile.tempdir = str(scratch)
    printed, failure = io.StringIO(), None
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        try:
            run_cells(sources)
        except BaseException:
            failure = traceback.format_exc()
    # Idle workers of joblib would keep this process waiting for minutes.
    for worker in multiprocessing.active_children():
        worker.terminate()
    pipe.send((printed.getvalue(), failure))


def run_notebook(sources, folder, scratch):
    """What the cells print when they run in `folder`."""
    if "forkserver" in multiprocessing.get_all_start_methods():
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["warm_imports"])
    else:
        context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=child, args=(sources, folder, scratch, theirs))
    # The server starts with the first process, and does not inherit `sys.path`.
    paths = filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")])
    with mock.patch.dict(os.environ, PYTHONPATH=os.pathsep.join(paths), MPLBACKEND="Agg"):
        process.start()
    theirs.close()
    try:
        if not ours.poll(SECONDS):
            raise NotebookError(f"The notebook did not end in {SECONDS} s.")
        printed, failure = ours.recv()
    except EOFError:
        raise NotebookError("The notebook's process died.") from None
    finally:
        process.join(5)
        process.kill()
        ours.close()
    if failure:
        raise NotebookError(f"{printed[-2000:]}\n{failure}")
    return printed
