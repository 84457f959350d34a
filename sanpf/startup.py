"""What the ``sanpf`` command needs before the package's imports, which precede its `main`.

Importing this module changes nothing in any other program.
"""

# Nothing else may be imported before the path is in order.
import os
import sys

INTERRUPTED = 130
"""Exit status: the shell's own for Ctrl-C."""
_COMMAND_VARIABLE = "_SANPF_COMMAND"
"""Tells a worker that the command started it."""


def _is_run_as_module() -> bool:
    """While Python looks for the module of ``-m``, that flag stands in for its name."""
    return sys.argv[:1] == ["-m"] and sys.orig_argv[-len(sys.argv) :][0] in ("sanpf", "-msanpf")


def _is_run_as_script() -> bool:
    return os.path.basename("".join(sys.argv[:1])).lower() in ("sanpf", "sanpf.exe")


def _search_current_folder_last() -> None:
    """``python -m`` searches it first, where a model named signal.py would hide Python's own."""
    if not sys.flags.safe_path and sys.path[0] != os.path.dirname(os.path.dirname(__file__)):
        sys.path.append(sys.path.pop(0))


def exit_on_interrupt(message: bytes = b"") -> None:
    """Let Ctrl-C end the process at once. An import may swallow or wrap a `KeyboardInterrupt`."""
    import signal

    def leave(*_: object) -> None:
        os.write(2, message)
        os._exit(INTERRUPTED)

    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, leave)
    hold_interrupts(False)


def hold_interrupts(held: bool) -> None:
    """Defer Ctrl-C in a thread of the command, or stop doing so.

    A worker that is started meanwhile inherits this, so Python's own start is not interrupted.
    """
    import signal

    if _COMMAND_VARIABLE in os.environ and hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_BLOCK if held else signal.SIG_UNBLOCK, [signal.SIGINT])


def raise_on_interrupt() -> None:
    """Undo `exit_on_interrupt`, once there is work to save or to clean up."""
    import signal

    if getattr(signal.getsignal(signal.SIGINT), "__module__", None) == __name__:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _prepare() -> bool:
    """Act if this process is the command or one of its workers, and say whether it is."""
    if any(word.startswith("from multiprocessing.") for word in sys.orig_argv):
        if _COMMAND_VARIABLE not in os.environ:
            return False
        exit_on_interrupt()
        return True
    if _is_run_as_module():
        _search_current_folder_last()
    elif not _is_run_as_script():
        return False
    os.environ[_COMMAND_VARIABLE] = "1"
    exit_on_interrupt(b"interrupted\n")
    return True


if _prepare():
    from .importing import quickly as importing
else:
    from contextlib import nullcontext as importing  # type: ignore[assignment]

__all__ = ["INTERRUPTED", "exit_on_interrupt", "hold_interrupts", "importing", "raise_on_interrupt"]
