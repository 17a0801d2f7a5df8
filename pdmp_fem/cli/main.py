"""Arguments and exit status. Nothing heavy is imported until a command needs it."""

import argparse
import gc
import io
import os
import signal
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from pdmp_fem._version import __version__
from pdmp_fem.errors import AloneError, RunError, StudyError, on_command_line
from pdmp_fem.machine import launched


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise StudyError(f"{message}. See '{self.prog} --help'.")


def _positive(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= 4096:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 to 4096, not '{text}'")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="pdmp-fem", description="Simulate prey that jump and predators that flow over their traits.")
    parser.add_argument("--version", action="version", version=f"pdmp-fem {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose.capitalize() + ".", allow_abbrev=False)

    run = command("run", "run a study, write its result and print a summary")
    check = command("check", "read a study, and estimate its run's size and time")
    for each in (run, check):
        each.add_argument("study", type=Path, help="a study file, or a result to run again")
        each.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="change a parameter or a key")
        each.add_argument("--threads", type=_positive, metavar="N", help="default: all the cores; 1 under mpiexec")
    run.add_argument("-o", "--output", type=Path, metavar="RESULT.nc", help="default: the study's name, with .nc")
    run.add_argument("--resume", action="store_true", help="go on from whatever was saved")
    run.add_argument("--overwrite", action="store_true", help="replace a result, or discard an unfinished run")
    run.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    new = command("new", "write a commented study to start from, or list those there are")
    new.add_argument("example", nargs="?")
    new.add_argument("-o", "--output", type=Path, metavar="STUDY.toml", help="default: the example's name, with .toml")
    show = command("show", "print a result's summary, or an unfinished run's progress")
    plot = command("plot", "draw a result")
    export = command("export", "write a result as .csv, or as .vtu or .xdmf for ParaView")
    for each in (show, plot, export):
        each.add_argument("result", type=Path)
    plot.add_argument("-o", "--output", type=Path, metavar="PICTURE", help="default: the result's name, with .png")
    plot.add_argument("--series", metavar="A,B", help="the variables to draw; default: an overview")
    plot.add_argument("--times", metavar="1,5", help="the saved times of the snapshots")
    plot.add_argument("--select", metavar="K=4,path=7", help="a point of the sweep, or a path")
    plot.add_argument("--log", metavar="time,A", help="the logarithmic axes, or none; default: those that span decades")
    export.add_argument("-o", "--output", type=Path, metavar="FILE", required=True)
    export.add_argument("--variable", metavar="NAME", help="write this variable alone, such as density_mean; or events")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    speaks = (launched() or (0, 1))[0] == 0
    try:
        options = _parser().parse_args(arguments)
        from pdmp_fem.cli import commands

        if speaks or options.command in ("run", "check"):
            with on_command_line():
                getattr(commands, options.command)(options)
        sys.stdout.flush()
    except StudyError as error:
        status, message, speaks = 2, f"error: {error}", speaks or isinstance(error, AloneError)
    except KeyboardInterrupt as error:
        status, message = 130, f"Interrupted. {error}".strip()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except Exception as error:
        if os.environ.get("PDMP_FEM_TRACEBACK"):
            raise
        status, message = 1, f"error: {_explain(error)}"
    else:
        return 0
    if speaks:
        print(message, file=sys.stderr, flush=True)
    return status


def _explain(error: Exception) -> str:
    if isinstance(error, RunError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error.filename or 'a file'}: {error.strerror or error}."
    if isinstance(error, MemoryError):
        return "out of memory. Use a coarser mesh, fewer saved times or fewer threads."
    return f"{type(error).__name__}: {error}. This is a bug; PDMP_FEM_TRACEBACK=1 shows where."


def console() -> NoReturn:
    # Each worker has a core to itself, and idle BLAS threads would only spin.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    # The imports make a million lasting objects. Searching them for cycles, then and at the exit, takes a second.
    gc.set_threshold(100_000)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A queue's locale may have no ± or ρ.
        sys.stdout.reconfigure(errors="backslashreplace")
    if launched():  # A rank that dies of a signal takes the others with it. One that exits would wait for them.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    status = main()
    gc.freeze()
    if status and threading.active_count() > 1:
        # A worker is still inside a library, which must not be torn down under it.
        mpi = sys.modules.get("mpi4py.MPI")
        if mpi and launched():
            mpi.Finalize()
        os._exit(status)
    sys.exit(status)
