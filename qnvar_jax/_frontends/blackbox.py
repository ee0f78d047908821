"""A host loop for objectives that JAX cannot trace."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed, wait
from typing import Any

from qnvar_jax._core.result import Result
from qnvar_jax._frontends.ask_tell import AskTell
from qnvar_jax._inputs.objective import as_arguments
from qnvar_jax._inputs.settings import static_count


def minimize_blackbox(
    fun: Callable[..., Any], x0: Any, args: Any = (), *, workers: int | Executor | None = None, **options: Any
) -> Result:
    """Find a local minimum of any Python function: NumPy code, a subprocess or an experiment.

    Ctrl-C ends the run and returns the best result so far, with status ``STOPPED``. Any other exception
    propagates, and carries that result as its attribute ``partial_result``.

    Args:
        fun: Called as ``fun(x, *args)``, with its own NumPy copy of each point in the structure of ``x0``.
            It returns a real scalar, which may be NaN where there is no value.
        x0: The start. The run is in float64 unless this is float32, whether or not JAX's 64-bit mode is on.
        args: Further arguments of ``fun``, passed as they are.
        workers: Where the points of a round are evaluated: a number of threads, or any ``concurrent.futures``
            executor, which is left open. By default they are evaluated in turn, in the calling thread.
        **options: Those of `AskTell`.

    Returns:
        A `Result` of NumPy values.
    """
    run = AskTell(x0, **options)
    with contextlib.suppress(KeyboardInterrupt):
        drive(run, fun, args, workers)
    return run.result


def drive(run: AskTell, fun: Callable[..., Any], args: Any, workers: int | Executor | None) -> None:
    """Evaluate what ``run`` asks for until it ends. An exception stops it, and leaves with the result attached."""
    if not callable(fun):
        raise TypeError(f"fun must be callable, but got {type(fun).__name__}. The order is (fun, x0).")
    args = as_arguments(args)
    with _executor(workers) as executor:
        try:
            while not run.done:
                if executor is None:
                    for index, x in enumerate(run.ask()):
                        run.tell_one(index, fun(x, *args))
                else:
                    _run_round(run, executor, fun, args)
        except BaseException as error:
            run.stop()
            vars(error)["partial_result"] = result = run.result
            error.add_note(f"The best result so far is this exception's `partial_result`: {result!r}")
            raise


@contextlib.contextmanager
def _executor(workers: int | Executor | None) -> Iterator[Executor | None]:
    if workers is None or isinstance(workers, Executor):
        yield workers
        return
    if not hasattr(workers, "__index__"):
        raise TypeError(
            f"workers must be a number of threads or a concurrent.futures.Executor, but got {workers!r}. "
            "For a Dask client, pass client.get_executor(pure=False)."
        )
    threads = ThreadPoolExecutor(static_count(workers, "workers"))
    try:
        yield threads
    finally:
        threads.shutdown(wait=False)


def _run_round(run: AskTell, executor: Executor, fun: Callable[..., Any], args: tuple[Any, ...]) -> None:
    """Evaluate one round in parallel. After a failure, drop the calls not begun and keep the values of the rest."""
    pending: dict[Future, int] = {}
    try:
        for index, x in enumerate(run.ask()):
            pending[executor.submit(fun, x, *args)] = index
        for future in as_completed(pending):
            run.tell_one(pending.pop(future), future.result())
    except BaseException as error:
        begun = [future for future in pending if not future.cancel()]
        is_interrupt = isinstance(error, KeyboardInterrupt)
        for future in wait(begun, timeout=0 if is_interrupt else None).done:
            with contextlib.suppress(Exception, KeyboardInterrupt):  # The first failure is the one to report.
                run.tell_one(pending[future], future.result())
        raise
