"""Statistics by the names that the command line and study files give them."""

from collections.abc import Mapping, Sequence
from typing import Any

from .._core.errors import Argument, InputError
from .deviation import StandardDeviation
from .mean import Mean
from .quantiles import CVaR, Quantile
from .tails import Probability
from .variance import MeanAndVariance, Variance

STATISTICS: dict[str, Any] = {
    "mean": Mean,
    "variance": Variance,
    "mean-and-variance": MeanAndVariance,
    "sd": StandardDeviation,
    "probability": Probability,
    "quantile": Quantile,
    "cvar": CVaR,
}
#: The options that say which probability or quantile, and the statistics that they are for.
OPTIONS = {"above": ["probability"], "below": ["probability"], "at": ["quantile", "cvar"]}


def usual_spelling(text: str) -> str:
    """Also from Python's spellings: Mean, MeanAndVariance, mean_and_variance."""
    spellings = {name.replace("-", ""): name for name in STATISTICS}
    spellings |= {"std": "sd", "standarddeviation": "sd"}
    return spellings.get(text.lower().replace("-", "").replace("_", ""), text)


def statistic_named(name: str, points: Mapping[str, Any]) -> Any:
    """What `statistic=` takes, from a name and some of the `OPTIONS`."""
    if (name := usual_spelling(name)) not in STATISTICS:
        raise InputError(
            "{statistic} is {name!r}; give one of {all}", name=name, all=", ".join(STATISTICS)
        )
    for option in points:
        if name not in OPTIONS[option]:
            raise InputError(
                "{option} is only for {statistic} {takers}",
                option=Argument(option),
                takers=" or ".join(OPTIONS[option]),
            )
    kind = STATISTICS[name]
    if name in OPTIONS["at"]:
        if not points:
            raise InputError("{statistic} {name} needs its level, as in {at=0.95}", name=name)
        return kind(points["at"])
    return kind(**points) if name in ("sd", "probability") else kind


def statistics_named(
    entries: Sequence[tuple[str, Mapping[str, Any]]], shared: Mapping[str, Any]
) -> list[Any]:
    """One for each name with its own options. Those that have none take the `shared` ones."""
    found, unused = [], set(shared)
    for name, own in entries:
        taken = {x: shared[x] for x in shared if usual_spelling(name) in OPTIONS[x] and not own}
        found.append(statistic_named(name, own or taken))
        unused -= set(taken)
    if unused:
        option = min(unused)
        raise InputError(
            "{option} would have no effect; it is for {statistic} {takers} without one of its own",
            option=Argument(option),
            takers=" or ".join(OPTIONS[option]),
        )
    return found
