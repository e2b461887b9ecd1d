"""Double precision: switched on at import, and insisted on before computing."""

import os

import jax


def enable_x64() -> None:
    """Turn on JAX's 64-bit mode, unless the user has made the choice already."""
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)


def require_x64() -> None:
    """Refuse to compute in single precision."""
    if jax.dtypes.canonicalize_dtype(float) != "float64":
        raise RuntimeError(
            "tagg_jax needs JAX's 64-bit mode, which is off: in float32 the filters lose the "
            "digits that estimates and standard errors depend on. Unset JAX_ENABLE_X64 or set "
            "it to 1, or call jax.config.update('jax_enable_x64', True)."
        )
