"""Show what the sparse fit finds in planted blocks and in real data. Run by ``make demo``."""

import warnings

import numpy as np

import tensorly_logistic as tlog

TOPICS = ["chess", "jazz", "films", "poems", "maps", "birds", "bread", "golf", "tea", "opera"]
DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
LABELS = [[f"u{number}" for number in range(60)], TOPICS, DAYS]
BLOCKS = [(range(8), [0, 4, 8], [0, 1, 2, 3, 4]), (range(30, 40), [1, 2, 9], [4, 5, 6])]

rng, chances = np.random.default_rng(0), np.full((60, 10, 7), 0.1)
print("Simulated clicks of 60 users on 10 topics on 7 days, with two planted blocks:")
for block in BLOCKS:
    chances[np.ix_(*block)] = 0.7
    members = (" ".join(np.take(names, rows)) for names, rows in zip(LABELS, block, strict=True))
    print("  " + " | ".join(members))
blocks = tlog.sparse_logistic_parafac(rng.random(chances.shape) < chances, rank=5)
blocks.dims = ("users", "topics", "days")
print("\nThe sparse fit, allowed up to five components:")
print(*tlog.coclusters(blocks, labels=LABELS), sep="\n")
print("A user has few cells in a block, so some are in doubt. Their probabilities of belonging:")
for user, chance in zip(LABELS[0], blocks.inclusion_probabilities[0].max(axis=1), strict=True):
    if 0.2 < chance < 0.95:
        print(f"  {user}: {chance:.0%}")

warnings.simplefilter("ignore", tlog.RankLimitWarning)  # a low rank keeps the output short
data = tlog.datasets.load_serology()
test = rng.random(data.tensor.shape) < 0.2
dense = tlog.logistic_parafac(data.tensor, rank=3, mask=~test, main_effects=True)
sparse = tlog.sparse_logistic_parafac(data.tensor, rank=3, mask=~test, main_effects=True)
sparse.dims = ("samples", "antigens", "receptors")
print(f"\nReal serology data {data.tensor.shape} at rank 3, with a fifth of the cells held out.")
print(f"These data are mostly dense: the evidence keeps {sparse.info.ratio:.0%} of the loadings.")
for name, factor in zip(sparse.dims, sparse.factors, strict=True):
    print(f"  {name} in each component: {np.count_nonzero(factor, axis=0)} of {len(factor)}")
for name, model in {"dense": dense, "sparse": sparse}.items():
    loss = tlog.metrics.log_loss(data.tensor, model, test)
    print(f"Held-out log loss of the {name} fit: {loss:.3f}")
print("\nThe strongest members of each component:")
sparse.labels = [None, *map(np.array, data.ticks[1:])]
print(*repr(sparse.summary()).splitlines()[1:], sep="\n")
