"""Print the tests' flags that this XLA accepts. It needs its own process, since XLA reads its flags only once.

An argument sets the level of optimisation.
"""

import sys

import jax

# Compiling takes most of the suite's time, and these cut it to a quarter. An unknown one in XLA_FLAGS would abort.
WANTED = {
    "xla_backend_optimization_level": int(sys.argv[1]) if sys.argv[1:] else 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}

if __name__ == "__main__":
    for name, value in WANTED.items():
        try:
            jax.jit(lambda x: x + 1).lower(1.0).compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        print(f"--{name}={str(value).lower()}", end=" ")
