"""Products, sines and scatters, in the forms that each of XLA's backends compiles well."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Hidden = Float[Array, "lane token feature"]
Heads = Float[Array, "lane token head dim"]


def dot(equation: str, x: Array, y: Array) -> Array:
    """An einsum whose sums and result are float32."""

    def product(x: Array, y: Array) -> Array:
        return jnp.einsum(equation, x, y, preferred_element_type=jnp.float32)

    def widened(x: Array, y: Array) -> Array:
        return product(x.astype(jnp.float32), y.astype(jnp.float32))

    if x.dtype == jnp.float32:
        return product(x, y)
    # XLA's CPU backend has such bfloat16 products for some layouts only.
    return jax.lax.platform_dependent(x, y, cpu=widened, default=product)


@jax.custom_vjp
def project(x: Hidden, kernel: Array) -> Hidden:
    """x @ kernel in x's type. The kernel's gradient is summed in float32, across devices too."""
    return x @ kernel.astype(x.dtype)


def _project_backward(saved: tuple[Hidden, Array], grad: Hidden) -> tuple[Hidden, Array]:
    x, kernel = saved
    summed = functools.partial(dot, "lti,lto->io")
    # A CPU transposes the first operand in memory, so that is the narrower one.
    kernel_grad = summed(x, grad) if x.shape[-1] <= grad.shape[-1] else summed(grad, x).T
    return jnp.einsum("lto,io->lti", grad, kernel.astype(x.dtype)), kernel_grad.astype(kernel.dtype)


project.defvjp(lambda x, kernel: (project(x, kernel), (x, kernel)), _project_backward)


def kept_apart(inputs: Hidden) -> Hidden:
    """For a narrow matrix. A GPU's XLA joins matrices that share an input, and would copy them."""
    return jax.lax.optimization_barrier(inputs)


def placed(whole: Array, places: Any, values: Any) -> Array:
    """`whole` with `values` at distinct `places`. One that lies beyond its end is dropped.

    Unless XLA knows that they are distinct, a GPU that must repeat its bits writes them one by one.
    """
    return whole.at[places].set(values, mode="drop", unique_indices=True)


def cos_and_sin(angles: Array) -> tuple[Array, ...]:
    """Computed once, not for every head. On a CPU, XLA fuses across barriers but not loops."""
    return jax.lax.platform_dependent(
        angles,
        cpu=lambda x: tuple(
            jax.lax.map(lambda i: jax.lax.cond(i, jnp.sin, jnp.cos, x), jnp.arange(2))
        ),
        default=lambda x: jax.lax.optimization_barrier((jnp.cos(x), jnp.sin(x))),
    )
