"""A-BLINK (Feng, Majumder, Reich and Abba, arXiv 2411.06324): networks that supply Vecchia's kriging weights.

The parts of the paper are in these files. A path with a folder starts from ablink/, except for training/.

    The networks' inputs                      original.py: `oriented_offsets`
    The networks' forward pass                original.py: `forward_pass`, in `OriginalEngine.solvers`
    One network's layers                      mlp.py: `Perceptron`, which runs `forward` in kernels/mlp.py
    The bands of r                            original.py: `band_shares`
    The likelihood from those outputs         _vecchia/engine.py and _vecchia/statistics.py
    The design distribution and training      training/original.py; trained.py loads the result
    The L-BFGS-B point estimate               procedure.py: `lbfgsb_point_estimate`
    The Metropolis-Hastings sampler           procedure.py: `random_walk_metropolis`
    The priors                                _covariance/priors.py: `ThetaPrior.of_the_paper`
    The coefficients and the variance         _likelihoods/marginal_posterior.py and conjugate.py
    Prediction by exact local kriging         _results/gaussian.py and _vecchia/kriging.py

docs/engines.md has the call that runs the paper's procedure, and lists where ablink departs from it.

The default engine, "anchored", is not in the paper. It starts in anchored.py, which draws on anchors.py, bins.py,
mixer.py and shapes.py. engine.py is the base class of both engines, and selection.py says which of them can serve a
model.
"""
