import atexit
import gc
import os
import shutil
import tempfile
from importlib.metadata import version

# Compiling is nearly all of the suite's time. JAX 0.12 has no switch for the emitters.
flags = ["--xla_backend_optimization_level=0"]
if version("jaxlib").startswith("0.10."):
    flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(flags))
if "JAXBILEVEL_TEST_CACHE" not in os.environ:  # workers inherit it, and share what they compile
    os.environ["JAXBILEVEL_TEST_CACHE"] = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, os.environ["JAXBILEVEL_TEST_CACHE"], ignore_errors=True)
os.environ["MPLBACKEND"] = "Agg"
gc.set_threshold(100_000, 50, 50)  # tracing makes millions of objects, and few are garbage

import hypothesis  # noqa: E402
import jax  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_compilation_cache_dir", os.environ["JAXBILEVEL_TEST_CACHE"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def default_promotion():
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
