"""Design the ten-bar truss of least weight, with a limit on the stress in each bar, for a batch of loads.

The frame is the usual benchmark of structural optimisation, in inches, kips and pounds. Its published optimum under
two downward loads of 100 kips weighs 1,593.2 pounds.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib import pyplot

import qnvar_jax as qnvar

JOINTS = 360.0 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])  # The last two are on the wall.
BARS = np.array([[4, 2], [2, 0], [5, 3], [3, 1], [2, 3], [0, 1], [4, 3], [5, 2], [2, 1], [3, 0]])
MODULUS, DENSITY, MOST_STRESS, LEAST_AREA = 1e4, 0.1, 25.0, 0.1

SPANS = JOINTS[BARS[:, 1]] - JOINTS[BARS[:, 0]]
LENGTHS = np.linalg.norm(SPANS, axis=1)
ENDS = (np.eye(6)[BARS[:, 1]] - np.eye(6)[BARS[:, 0]])[:, :4]
STRETCH = (ENDS[:, :, None] * (SPANS / LENGTHS[:, None])[:, None, :]).reshape(10, 8)  # Of each bar, as the joints move.


def simulate(areas: Array, angle: Array) -> tuple[Array, Array]:
    """Return the weight and the stresses, with 100 kips on each lower joint at this angle from straight down."""
    load = jnp.zeros((4, 2)).at[1::2].set(100 * jnp.array([jnp.sin(angle), -jnp.cos(angle)]))
    stiffness = STRETCH.T * (MODULUS * areas / LENGTHS) @ STRETCH
    return DENSITY * LENGTHS @ areas, MODULUS * STRETCH @ jnp.linalg.solve(stiffness, load.ravel()) / LENGTHS


def main(quick: bool = False) -> qnvar.Result:
    jax.config.update("jax_enable_x64", True)
    degrees = np.linspace(0, 90, 4 if quick else 91)
    designs = qnvar.minimize_batch(
        simulate,
        np.full((degrees.size, 10), 5.0),
        args=(np.radians(degrees),),
        args_axes=0,
        bounds=(LEAST_AREA, None),
        constraints=qnvar.Constraint(lower=-MOST_STRESS, upper=MOST_STRESS),
    )
    print(designs)
    print(f"Straight down: {designs.fun[0]:.1f} pounds, against the published 1593.2.")
    print(f"The worst violation of a stress limit is {designs.violation.max():.1e}.")

    figure, panels = pyplot.subplots(1, 4, figsize=(13, 2.9), layout="constrained")
    panels[0].plot(degrees, designs.fun)
    panels[0].set(xlabel="Angle of the loads, degrees", ylabel="Least weight, pounds")
    for axes, index in zip(panels[1:], (0, degrees.size // 3, 2 * degrees.size // 3), strict=True):
        stresses = simulate(designs.x[index], np.radians(degrees[index]))[1]
        for bar, area, stress in zip(BARS, designs.x[index], stresses, strict=True):
            axes.plot(*JOINTS[bar].T, linewidth=0.4 + float(area), color="C0" if stress > 0 else "C3")
        arrow = 130 * np.array([np.sin(np.radians(degrees[index])), -np.cos(np.radians(degrees[index]))])
        for joint in JOINTS[[1, 3]]:
            axes.arrow(*joint, *arrow, width=7, head_width=28, length_includes_head=True, color="black", zorder=3)
        axes.fill_betweenx([-60, 420], -70, -30, facecolor="none", hatch="////", edgecolor="0.4", linewidth=0)
        axes.plot(*(JOINTS[4:] - [15, 0]).T, ">", color="0.3", markersize=10, zorder=3)
        axes.set(xlim=(-80, 850), ylim=(-150, 430))
        axes.set(title=f"{degrees[index]:.0f} degrees", aspect="equal", xticks=[], yticks=[], frame_on=False)
    panels[2].set_xlabel(
        "Width shows area. Blue is tension, and red compression.\nArrows are loads, and triangles are supports."
    )
    figure.savefig("truss.png")
    print("Saved truss.png")
    return designs


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
