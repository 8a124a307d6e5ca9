"""Table 1 of the parametric ACV paper, as unions of sets of recursion trees.

Each set, or *family*, is searched on its own and in the same way whatever the algorithm. So an
algorithm that has all of another's families cannot do worse than it, even after rounding.
"""

import math
from typing import Literal, NamedTuple

from .._core.errors import InputError
from .._estimators.trees import GIS, GMF, GRD

Shape = Literal["star", "chain", "kl", "shallow", "deep"]
Sorting = Literal["given", "cost", "correlation"]


class Trees(NamedTuple):
    """The trees of one shape, on the models in some order."""

    shape: Shape
    sorting: Sorting = "cost"
    #: Whether the counts must not fall along that order.
    ordered: bool = False
    #: Whether the weights are MLMC's.
    unit_weights: bool = False
    #: Whether the optimum for one mean is known in closed form.
    closed_form: bool = False


class TreeFamily(NamedTuple):
    trees: Trees
    #: False for the trees on all the models, True for those on every smaller set with model 0.
    subsets: bool


class Algorithm(NamedTuple):
    estimator: type[GMF] | type[GRD] | type[GIS]
    trees: tuple[Trees, ...]

    @property
    def unit_weights(self) -> bool:
        return self.trees[0].unit_weights


_STAR, _CHAIN = (Trees("star"),), (Trees("chain", "given"),)
_SINGLE = (*_STAR, Trees("shallow"))
_MULTIPLE = (*_SINGLE, Trees("deep"))
_ORDERED_STAR = (Trees("star", "given", ordered=True),)
_KL = (*_ORDERED_STAR, Trees("kl", "given", ordered=True))

TREE_ALGORITHMS = {
    "mlmc": Algorithm(GRD, (Trees("chain", unit_weights=True, closed_form=True),)),
    "wrdiff": Algorithm(GRD, _CHAIN),
    "grdsr": Algorithm(GRD, _SINGLE),
    "grdmr": Algorithm(GRD, _MULTIPLE + _CHAIN),
    "acvis": Algorithm(GIS, _STAR),
    "gissr": Algorithm(GIS, _SINGLE),
    "gismr": Algorithm(GIS, _MULTIPLE + _CHAIN),
    "mfmc": Algorithm(GMF, (Trees("chain", "correlation", ordered=True, closed_form=True),)),
    "acvmf": Algorithm(GMF, _ORDERED_STAR),
    "acvkl": Algorithm(GMF, _KL),
    "acvmfu": Algorithm(GMF, _STAR + _ORDERED_STAR),
    "gmfsr": Algorithm(GMF, _SINGLE + _KL),
    "gmfmr": Algorithm(GMF, _MULTIPLE + _KL),
}
ALGORITHMS = ("mc", *TREE_ALGORITHMS, "mlblue", "nested")

#: The most trees in a search: for one mean within a budget, and for anything else.
MOST_TREES, MOST_GENERAL_TREES = 500_000, 30_000
MOST_MODELS_FOR_NESTED = 12
#: Up to here MFMC can fall back on every subset of the models.
_MOST_MODELS_FOR_FALLBACK = 12


def read_algorithm(name: str) -> str:
    if not isinstance(name, str) or name.lower() not in ALGORITHMS:
        raise InputError(
            "{algorithm} {name!r:.60} is unknown. Choose one of {names}.",
            name=name,
            names=", ".join(ALGORITHMS),
        )
    return name.lower()


def has_fallback(name: str, models: int) -> bool:
    """Whether the algorithm leaves out, unasked, the models that break its conditions."""
    return name == "mfmc" and models <= _MOST_MODELS_FOR_FALLBACK


def families(name: str, models: int, select_models: bool) -> list[TreeFamily]:
    kinds = (False, True) if select_models or has_fallback(name, models) else (False,)
    every = [
        TreeFamily(trees, subsets) for trees in TREE_ALGORITHMS[name].trees for subsets in kinds
    ]
    return [family for family in every if family_size(family, models)]


def _count(shape: Shape, cheap: int) -> int:
    if shape in ("star", "chain"):
        return 1
    if shape == "kl":
        return cheap * (cheap - 1) // 2
    shallow = sum(math.comb(cheap, top) * top ** (cheap - top) for top in range(cheap))
    # Cayley's formula counts all trees.
    return shallow if shape == "shallow" else (cheap + 1) ** max(cheap - 1, 0) - shallow - 1


def family_size(family: TreeFamily, models: int) -> int:
    sizes = range(models - 1) if family.subsets else [models - 1]
    return sum(math.comb(models - 1, k) * _count(family.trees.shape, k) for k in sizes)


def search_size(name: str, models: int, select_models: bool) -> int:
    """How many trees a search tries."""
    return sum(family_size(family, models) for family in families(name, models, select_models))


def check_size(name: str, models: int, select_models: bool, limit: int) -> None:
    """Refuse a search that is too large to finish, and name a smaller one."""
    size = search_size(name, models, select_models)
    if size <= limit:
        return
    most = max(n for n in range(1, models) if search_size(name, n, select_models) <= limit)
    choices = [f"at most {most} models"]
    if select_models and search_size(name, models, False) <= limit:
        choices.append("{select_models=False}")
    sizes = {
        other: search_size(other, models, select_models)
        for other, algorithm in TREE_ALGORITHMS.items()
        if set(algorithm.trees) < set(TREE_ALGORITHMS[name].trees)
        and algorithm.estimator is TREE_ALGORITHMS[name].estimator
    }
    smaller = [other for other in sizes if sizes[other] <= limit]
    choices.append(f'{{algorithm="{max(smaller, key=sizes.__getitem__, default="mlblue")}"}}')
    raise InputError(
        f"{name} on {models} models is too large: it has {size:,} trees, and the limit is "
        f"{limit:,}. Use {', or '.join(choices)}."
    )
