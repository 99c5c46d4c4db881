"""Questions to a fitted model: criteria, scores, completion, ranking, clusters."""
