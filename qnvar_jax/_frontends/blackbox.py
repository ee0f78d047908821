"""A host loop for objectives that JAX cannot trace."""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor, as_completed, wait
from typing import Any

from qnvar_jax._core.result import Result
from qnvar_jax._core.status import Status
from qnvar_jax._frontends.ask_tell import AskTell
from qnvar_jax._host.readings import Evaluation
from qnvar_jax._host.workers import InCallersSettings, evaluate, evaluate_together, exception_types
from qnvar_jax._inputs.outputs import as_arguments, check_callable
from qnvar_jax._inputs.settings import static_count

Map = Callable[[Callable[[Any], Any], list[Any]], Iterable[Any]]


def minimize_blackbox(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    workers: int | Executor | None = None,
    catch: Any = None,
    vectorized: bool = False,
    **options: Any,
) -> Result:
    """Find a local minimum of any Python function: NumPy code, a subprocess or an experiment.

    Ctrl-C ends the run and returns the best result so far, with status ``STOPPED``. Any other exception
    propagates, and carries that result as its attribute ``partial_result``.

    Args:
        fun: Called as ``fun(x, *args)``, with its own NumPy copy of each point in the structure of ``x0``.
            It returns a real scalar, or with ``loss`` residuals. NaN will do where there are none.
        x0: The start. The run is in float64 unless this is float32, whether or not JAX's 64-bit mode is on.
        args: Further arguments of ``fun``, passed as they are.
        workers: Where the points of a round are evaluated: a number of threads, or any ``concurrent.futures``
            executor, which is left open. By default they are evaluated in turn, in the calling thread. Workers
            get that thread's settings of JAX, such as the 64-bit mode.
        catch: An exception type, or a tuple of them. A call that raises one counts as NaN, and a log keeps its message.
        vectorized: Whether ``fun`` takes all points of a round in one call, along a leading axis of each leaf, and
            returns a row for each. Set ``points_per_round`` to get more at a time.
        **options: Those of `AskTell`, such as ``log``, ``points_per_round`` and ``max_time``.

    Returns:
        A `Result` of NumPy values.
    """
    if not (workers is None or isinstance(workers, Executor) or hasattr(workers, "__index__")):
        raise TypeError(
            f"workers must be a number of threads or a concurrent.futures.Executor, but got {workers!r}. "
            "For a Dask client, pass client.get_executor(pure=False)."
        )
    check_callable(fun)
    catch = exception_types(catch)
    if vectorized and workers is not None:
        raise ValueError("With vectorized, a round is a single call, so workers would have nothing to share.")
    if options.get("search") == "global" and workers is not None and options.get("points_per_round") is None:
        options["points_per_round"] = (
            getattr(workers, "_max_workers", None)
            if isinstance(workers, Executor)
            else static_count(workers, "workers")
        )
    try:
        run = AskTell(x0, **options)
    except KeyboardInterrupt as interrupt:  # It has a result if it came in the callback, as a log was reopened.
        if not hasattr(interrupt, "partial_result"):
            raise
        return interrupt.partial_result
    with contextlib.suppress(KeyboardInterrupt):
        drive(run, fun, args, workers, catch, vectorized)
    result = run.result
    if run._caught and result.status == Status.NONFINITE_START:
        logging.getLogger("qnvar_jax").warning(f"No call gave a value. The last exception caught was {run._caught}")
    return result


def drive(
    run: AskTell,
    fun: Callable[..., Any],
    args: Any,
    workers: int | Executor | Map | None,
    catch: Any = (),
    vectorized: bool = False,
) -> None:
    """Evaluate what ``run`` asks for until it ends. An exception stops it, and leaves with the result attached."""
    bound = fun, as_arguments(args), run._functions, catch
    call: Callable[[Any], Evaluation] = functools.partial(evaluate, *bound)
    call, threads = call if workers is None else InCallersSettings(call), None

    def serve_round() -> None:
        nonlocal workers, threads
        check_callable(fun)
        if vectorized:
            return run.tell(evaluate_together(*bound, run.ask()))
        if not (workers is None or isinstance(workers, Executor) or callable(workers)):
            workers = threads = ThreadPoolExecutor(static_count(workers, "workers"))
        if isinstance(workers, Executor):
            return _run_round(run, workers, call)
        points = run.ask()
        for index, each in enumerate(points if workers is None else workers(call, points)):
            run.tell_one(index, call(each) if workers is None else each)

    try:
        run._loop.drive(serve_round)
    finally:
        if threads is not None:
            threads.shutdown(wait=False)


def _run_round(run: AskTell, executor: Executor, call: Callable[[Any], Evaluation]) -> None:
    """Evaluate one round in parallel. After a failure, drop the calls not begun and keep the values of the rest."""
    pending: dict[Future, int] = {}
    try:
        for index, x in enumerate(run.ask()):
            pending[executor.submit(call, x)] = index
        for future in as_completed(pending):
            run.tell_one(pending.pop(future), future.result())
    except BaseException as error:
        is_interrupt = isinstance(error, KeyboardInterrupt)
        # Other executors, such as Dask's, also cancel a call that has begun, and lose its value.
        may_cancel = is_interrupt or isinstance(executor, ThreadPoolExecutor | ProcessPoolExecutor)
        begun = [future for future in pending if not (may_cancel and future.cancel())]
        for future in wait(begun, timeout=0 if is_interrupt else None).done:
            with contextlib.suppress(Exception, KeyboardInterrupt):  # The first failure is the one to report.
                run.tell_one(pending[future], future.result())
        raise
