"""The command ``jc-jax``: its subcommands, and the exit status with which a run ends."""

import gc
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress

import jc_jax as jc
from jc_jax.cli.interrupt import ends_on_ctrl_c
from jc_jax.cli.messages import complain, each_warning_once

COMMANDS = {
    "demo": "Analyse the PBC data by the paper's estimator, beside two others.",
    "fit": "Fit a model to a file.",
    "check": "Show how a file is read, without fitting.",
    "predict": "Predict for patients from a saved fit.",
    "batch": "Fit many files, models or methods, and give one table.",
}
"""The summary of each subcommand. The subcommand ``fit`` is the function `fit` in the module
`jc_jax.cli.fit`, and so on. Its module is imported only when it is run."""

_MODEL = """--id id --time 'day / 365.25' \\
      --event-time 'futime / 365.25' --event 'status > 0' \\
      --marker 'log(bili)' --marker albumin"""
_EXAMPLES = {
    "demo": "jc-jax demo --out results",
    "fit": f"jc-jax fit pbc.csv {_MODEL}",
    "check": f"jc-jax check pbc.csv {_MODEL}",
    "predict": "jc-jax predict results patients.csv --landmark 1",
    "batch": "jc-jax batch north.csv south.csv --model model.toml --each-marker",
}

BAD_INPUT, CLOSED_PIPE = 2, 141
"""Exit statuses. The second is the one that a shell reports for SIGPIPE."""
# XLA has no exception for a lack of memory. Its message depends on where the allocation fails.
_XLA_OUT_OF_MEMORY = re.compile("RESOURCE_EXHAUSTED|Out of memory|std::bad_alloc")


def main() -> int:
    """Run the command as a whole process, and give its exit status."""
    # Importing pandas and JAX makes many objects and little garbage. The collector would go
    # through them again and again, and once more at exit.
    gc.set_threshold(200_000, 10, 10)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    with ends_on_ctrl_c():
        status = run(sys.argv[1:])
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except (OSError, AttributeError):  # or Python would try again at exit, and complain
            with suppress(AttributeError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    gc.freeze()
    return status


def run(arguments: Sequence[str]) -> int:
    """Run one command line in this process, and give its exit status.

    Bad input and a lack of memory are reported in one line. Any other exception is a bug, and is
    raised.
    """
    try:
        with each_warning_once():
            # Libraries' notices to programmers say nothing to a user of the command.
            warnings.simplefilter("ignore", FutureWarning)
            for category in (jc.DataWarning, jc.ConvergenceWarning):
                warnings.simplefilter("always", category)
            _dispatch(arguments)
    except jc.DataError as error:
        complain(str(error))
        return BAD_INPUT
    except (MemoryError, RuntimeError, ValueError) as error:
        if not (isinstance(error, MemoryError) or _XLA_OUT_OF_MEMORY.search(str(error))):
            raise
        complain("Memory ran out. Lower --memory or --workers.")
        return 1
    except BrokenPipeError:
        return CLOSED_PIPE
    return 0


def _with_example(summary: str, command: str) -> str:
    """The help text of a command: its summary, and then an example."""
    # The help is parsed as a docstring, which would drop a section headed "Example:".
    return f"{summary}\n\nFor example\n\n  {_EXAMPLES[command]}"


def _dispatch(arguments: Sequence[str]) -> None:
    """Parse a command line and call its subcommand. A mistake in it raises `DataError`."""
    import cyclopts

    app = cyclopts.App(
        name="jc-jax",
        help=_with_example(jc.__doc__, "fit"),
        version=f"jc-jax {jc.__version__}",
        help_format="plaintext",
        default_parameter=cyclopts.Parameter(negative=(), json_list=False, json_dict=False),
    )
    for order, (name, summary) in enumerate(COMMANDS.items()):
        text = _with_example(summary, name)
        app.command(f"{__name__}.{name}:{name}", name=name, help=text, sort_key=order)
    try:
        command, bound, _ = app.parse_args(list(arguments), print_error=False, exit_on_error=False)
    except cyclopts.CycloptsError as error:
        known = f" {arguments[0]}" if arguments and arguments[0] in COMMANDS else ""
        raise jc.DataError(f"{str(error).strip()} See `jc-jax{known} --help`.") from None
    command(*bound.args, **bound.kwargs)
