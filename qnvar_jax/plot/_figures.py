"""New figures, and the error if matplotlib is missing."""

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError('qnvar_jax.plot needs matplotlib. From the checkout, run: pip install ".[plot]"') from error

__all__ = ["Axes", "new_axes", "pyplot"]


def new_axes() -> Axes:
    return pyplot.figure(layout="constrained").add_subplot()
