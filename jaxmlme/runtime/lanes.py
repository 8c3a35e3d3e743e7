"""A while loop for batches whose members need different numbers of steps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from . import transforms

_LANES = 32  # members stepped together on a CPU


def while_loop(
    running: Callable[[Any, Any], Array], step: Callable[[Any, Any], Any], fixed: Any, state: Any
) -> Any:
    """`lax.while_loop` over `state`. Under vmap, members that have finished are not stepped.

    The functions take (fixed, state), and must not close over traced values.
    """

    @jax.custom_batching.custom_vmap
    def loop(fixed: Any, state: Any) -> Any:
        return lax.while_loop(lambda s: running(fixed, s), lambda s: step(fixed, s), state)

    @loop.def_vmap
    def rule(size: int, batched: list[Any], fixed: Any, state: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, batched[0])
        state = jax.tree.map(
            lambda a, flag: a if flag else jnp.broadcast_to(a, (size, *jnp.shape(a))),
            state,
            batched[1],
        )
        lanes = min(size, _LANES) if transforms.on_cpu() else size

        def unfinished(state: Any) -> Array:
            return jax.vmap(running, (axes, 0))(fixed, state)

        def advance(state: Any) -> Any:
            chosen = jnp.nonzero(unfinished(state), size=lanes, fill_value=size)[0]
            read = jnp.where(chosen < size, chosen, chosen[0])  # idle lanes repeat the first
            own = jax.tree.map(lambda a, flag: a[read] if flag else a, fixed, batched[0])
            moved = jax.vmap(step, (axes, 0))(own, jax.tree.map(lambda a: a[read], state))
            return jax.tree.map(lambda a, new: a.at[chosen].set(new, mode="drop"), state, moved)

        state = lax.while_loop(lambda state: unfinished(state).any(), advance, state)
        return state, jax.tree.map(lambda _: True, state)

    return loop(fixed, state)
