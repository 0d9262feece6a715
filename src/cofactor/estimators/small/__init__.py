"""Small dense problems, each solved whole in compiled code: a batch of them, or a single call.

A kernel takes only the plain case: a regular model whose undamped steps converge. Any other problem
is left unsolved, and goes to the general estimator, which solves it or names its fault.

- `fits.py` has what all kernels share: their output, and their part of the engine's loop.
- `linear.py` and `total.py` have the kernels of `gauss_markov` and `wtls`.
- `single.py` makes a result's record of one problem.
- `arguments.py`, `batches.py` and `result.py` are the batches.
"""
