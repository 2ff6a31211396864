"""A Ray cluster that talks to nothing beyond this machine's loopback interface."""

import contextlib
import os
import tempfile
from pathlib import Path
from unittest import mock


@contextlib.contextmanager
def local_ray(num_cpus):
    """Start the cluster and yield its address. Ray must not have been imported yet."""
    with tempfile.TemporaryDirectory() as home:
        # Without this file, Ray asks cloud metadata addresses where it runs, even with usage statistics off.
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        environment = {
            "HOME": home,
            "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache"),  # our compiled kernels
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on any system: one node, on loopback
        }
        with mock.patch.dict(os.environ, environment):
            import ray

            context = ray.init("local", num_cpus=num_cpus, include_dashboard=False, object_store_memory=200_000_000)
            try:
                yield context.address_info["gcs_address"]
            finally:
                ray.shutdown()
