"""Design the cheapest pressure vessel from its ranges alone, with plates that come in sixteenths of an inch.

The vessel is a cylinder with two hemispherical heads, and must hold 750 cubic feet. The problem is Sandgren's (1990),
and its lowest known cost is 6059.71. Lengths are in inches.
"""

import numpy as np

import qnvar_jax as qnvar

RANGES = {"shell": (0.0625, 6.1875), "head": (0.0625, 6.1875), "radius": (10, 200), "length": (10, 200)}
CUBIC_FEET = 750


def cost(design: dict[str, float]) -> float:
    """Return the cost of the steel, and of forming and welding it."""
    shell, head, radius, length = (design[name] for name in RANGES)
    return 0.6224 * shell * radius * length + 1.7781 * head * radius**2 + shell**2 * (3.1661 * length + 19.84 * radius)


def loads(design: dict[str, float]) -> dict[str, float]:
    """Return what each requirement asks for, as a share of what the design gives."""
    shell, head, radius, length = (design[name] for name in RANGES)
    volume = np.pi * radius**2 * (length + 4 * radius / 3) / 12**3
    return {"shell": 0.0193 * radius / shell, "head": 0.00954 * radius / head, "volume": CUBIC_FEET / volume}


def main() -> qnvar.Result:
    plates, limits = {"shell": 1 / 16, "head": 1 / 16}, qnvar.Constraint(loads, upper=1)
    result = qnvar.minimize_global(cost, RANGES, step=plates, constraints=limits, max_evals=5000)
    design, used = result.x, loads(result.x)
    print(f"Cost    {result.fun:.2f}")
    for name in plates:
        print(f"{name.title():7} {16 * design[name]:.0f}/16 in thick, stressed to {used[name]:.1%} of its limit")
    print(f"Radius  {design['radius']:.3f} in\nLength  {design['length']:.3f} in")
    print(f"Volume  {CUBIC_FEET / used['volume']:.1f} cubic feet\n{result.message}")
    return result


if __name__ == "__main__":
    main()
