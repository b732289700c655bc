"""Compiles in a fraction of the time, for programs that run once."""

import jax

OPTIONS = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_experimental_ynn_fusion_type": "",  # Leaves matrix products where they can be counted.
}
if jax.__version_info__ < (0, 11):
    OPTIONS["xla_cpu_use_fusion_emitters"] = False


def quick_jit(function):
    return jax.jit(function, compiler_options=OPTIONS)
