"""Fit the dense and the sparse model to the serology tensor. Run by ``make demo``."""

import numpy as np

import tensorly_logistic as tlog

tensor = tlog.datasets.load_serology().tensor
held_out = np.random.default_rng(0).random(tensor.shape) < 0.2
training = ~held_out
print(f"Serology tensor {tensor.shape}: {tensor.mean():.0%} ones, 20% of the cells held out\n")

models = {
    "dense": tlog.logistic_parafac(tensor, rank=3, mask=training),
    "sparse": tlog.sparse_logistic_parafac(tensor, rank=3, bound={2: 5}, mask=training),
}
print(
    f"{'rank 3':<9}{'parameters':>11}{'explained deviance':>20}{'BIC':>9}{'held-out log loss':>19}"
)
for name, model in models.items():
    explained = tlog.explained_deviance(tensor, model, training).cumulative[-1]
    log_loss = -tlog.log_likelihood(tensor, model, held_out) / held_out.sum()
    freedom, bic = tlog.degrees_of_freedom(model), tlog.bic(tensor, model, training)
    print(f"{name:<9}{freedom:>11}{explained:>20.1%}{bic:>9.0f}{log_loss:>19.3f}")

constant = np.where(tensor[held_out] == 1, tensor[training].mean(), 1 - tensor[training].mean())
print(f"\nPredicting a constant scores {-np.log(constant).mean():.3f}; lower is better.")
