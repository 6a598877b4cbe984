"""RadVel's sampler on two planets, set up as its tutorial does. It needs only RadVel and NumPy.

python _radvel_peer.py VELOCITIES CHAINS.npy
"""

import sys

import numpy as np
import radvel

rows = np.genfromtxt(sys.argv[1], names=True, dtype=None, encoding="utf-8")
params = radvel.Parameters(2, basis="per tc secosw sesinw k")
for n, values in enumerate(
    [(1198.6, 2456779, 0.1, 0.1, 7.2), (75.77, 2456277.6, 0.1, 0.1, 2.2)], 1
):
    for name, value in zip(("per", "tc", "secosw", "sesinw", "k"), values, strict=True):
        params[f"{name}{n}"] = radvel.Parameter(value=value)
params["dvdt"], params["curv"] = (radvel.Parameter(value=0.0, vary=False) for _ in range(2))
model, parts = radvel.RVModel(params, time_base=2456778), []
for name in (instruments := np.unique(rows["tel"])):
    own = rows[rows["tel"] == name]
    parts.append(
        radvel.likelihood.RVLikelihood(
            model, own["time"], own["mnvel"], own["errvel"], suffix=f"_{name}"
        )
    )
    parts[-1].params[f"gamma_{name}"] = radvel.Parameter(value=0.0)
    parts[-1].params[f"jit_{name}"] = radvel.Parameter(value=2.6)
post = radvel.posterior.Posterior(radvel.likelihood.CompositeLikelihood(parts))
post.priors += [radvel.prior.EccentricityPrior(2), radvel.prior.PositiveKPrior(2)]
post.priors += [radvel.prior.HardBounds(f"jit_{name}", 0.0, 10.0) for name in instruments]
post = radvel.fitting.maxlike_fitting(post, verbose=False)

# One ensemble of 50 walkers on each core, for 5,000 steps unless its own tests pass sooner.
radvel.mcmc(post, nrun=5000, ensembles=2, headless=True)
samplers = sys.modules["radvel.mcmc"].statevars.samplers
np.save(sys.argv[2], np.concatenate([x.get_chain() for x in samplers], axis=1).swapaxes(0, 1))
