"""These warning classes are for use with :func:`warnings.filterwarnings`."""


class ConvergenceWarning(UserWarning):
    """A fit reached ``n_iter_max`` before it met ``tol``."""


class ZeroComponentWarning(UserWarning):
    """Some components shrank to zero: the data support a lower rank."""


class GridEdgeWarning(UserWarning):
    """The best value in a search lies on the edge of its grid."""


class RankLimitWarning(UserWarning):
    """A fit that chooses its own rank had a use for all the components that it was allowed."""


class LabelWarning(UserWarning):
    """Labels may not mean what they seem to: lookalikes, ids read as positions, a wrong order."""


class DispersionWarning(UserWarning):
    """Cells vary around a fit clearly more than its family allows, or more in some slices."""


class EmptySliceWarning(UserWarning):
    """Some slices have no observed cell, so nothing is known of them but what others suggest."""


class MainEffectsWarning(UserWarning):
    """Slices differ in how busy they are, so ``main_effects=True`` would help."""
