"""Two chains on two CPU devices, by each `chain_method`. Every run is a new process."""

import subprocess
import sys
import time

import jax
import numpyro
from numpyro.infer import MCMC
from posteriors import parabolas

from numpyro_sfs import SFS, spread_chains

METHODS = {"sequential": "sequential", "parallel": "parallel", "spread_chains": spread_chains}

if sys.argv[1:]:
    numpyro.set_host_device_count(2)
    kernel, start = SFS(parabolas(4, True).model), time.perf_counter()
    options = {"num_chains": 2, "chain_method": METHODS[sys.argv[1]]}
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=1000, **options)
    mcmc.run(jax.random.key(0))
    jax.block_until_ready(mcmc.get_samples())
    print(time.perf_counter() - start)
else:
    seconds = {name: [] for name in METHODS}
    for name in 3 * list(METHODS):
        done = subprocess.run([sys.executable, __file__, name], capture_output=True, check=True)
        seconds[name].append(float(done.stdout))
    for name, times in seconds.items():
        print(f"{name}: {sorted(times)[1]:.1f} s, the median of three")
