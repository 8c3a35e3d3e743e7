"""What a gradient adds to the cost of an estimate."""

from functools import partial

import jax
import numpy as np

import jaxmlme as jm

from . import problems
from .common import arguments, duration, header, once, row


def entropy(m: jm.POVM, counts: jax.Array, steps: int = 300) -> jax.Array:
    return jm.estimate(m, counts, method=jm.Gibbs(max_steps=steps)).entropy


def whole_fit(m: jm.POVM, counts: jax.Array, steps: int = 300) -> tuple[jax.Array, jm.Fit]:
    fit = jm.estimate(m, counts, method=jm.Gibbs(max_steps=steps))
    return fit.entropy, fit


def main() -> None:
    quick = arguments(__doc__).quick
    header(
        "D",
        "problem",
        "value",
        "with d/d counts",
        "with d/d operators too",
        "error",
        "compile",
        "memory",
    )
    for dim in [2] if quick else [4, 8, 16]:
        programs = [
            whole_fit,
            *(jax.value_and_grad(whole_fit, of, has_aux=True) for of in (1, (0, 1))),
        ]
        programs = [jax.jit(program) for program in programs]
        for build in (problems.full_rank, problems.rank_deficient):
            operators, counts, _ = build(0, dim)
            calls = [
                partial(program, jm.POVM(operators), jax.device_put(counts)) for program in programs
            ]
            first = [once(call)[1] for call in calls]
            # Interleaved, so that a busy moment slows all three alike.
            value, *both = np.median(
                [[once(call)[1] for call in calls] for _ in range(3000 // dim**2 + 20)], axis=0
            )
            step = 1e-4 * counts * np.sin(np.arange(len(counts)))
            ahead, behind = (programs[0](jm.POVM(operators), counts + s * step)[0] for s in (1, -1))
            error = float(abs(2 * calls[1]()[1] @ step / (ahead - behind) - 1))
            memory = (
                programs[2]
                .lower(jm.POVM(operators), counts)
                .compile()
                .memory_analysis()
                .temp_size_in_bytes
            )
            ratios = [f"{seconds / value:.2f}" for seconds in both]
            row(
                dim,
                build.__name__,
                duration(value),
                *ratios,
                error,
                f"{first[2]:.0f} s",
                f"{memory / 1024:.0f} KiB",
            )
    for steps in (10, 10_000):
        gradient = jax.jit(jax.grad(partial(entropy, steps=steps), (0, 1)))
        size = (
            gradient.lower(jm.POVM(operators), counts)
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )
        print(f"Working memory of the gradient with a budget of {steps} steps: {size} bytes")


if __name__ == "__main__":
    main()
