"""What the names of columns and models say, and finding the one that a user means."""

import itertools
import re
import unicodedata
from collections.abc import Sequence

from .._core.errors import Argument, InputError

#: The heading of a run sheet's sample numbers.
SHEET_INDEX = "sample"

_ROW_NUMBER = r"row|rownames?|index|idx|unnamed\d+"
_ID = (
    r"(sample|run|row|eval|evaluation|case|trial|sim|simulation|job|reali[sz]ation|replicate|rep"
    r"|iter|iteration|obs|draw|item|example|instance)s?(id|no|nr|num|number|index|idx)?|id|no|nr|num|number|n|i|seed"
)
_MODEL = r"(model|fidelity|level|solver|simulator|variable|interface|resolution|mesh|grid)"
_MODEL += r"(name|id|index|label|level)?"
_VALUE = r"(value|val|output|out|result|response|qoi|quantity|data|run|y|f)s?"
_INPUT = re.compile(r"x_?\d*|(input|param|parameter|theta|xi)s?_?\d*|[a-z]{1,4}[ud]v_\d+", re.I)
_KEY = re.compile(r"(?i:(.*[\W_]|doc|query|topic|item|user|q|u|uu|gu)id)|.*[a-z]I[dD]")
_RESPONSE = re.compile(r"(response_fn|obj_fn|least_sq_term)(_\d+)?")
_MADE_UP = re.compile(r"(column|model)_\d+")
_OUTPUT = re.compile(r"(.*) \(output (.+)\)")

#: The columns in which `Estimate.runs` says how rows were chosen. A model's name follows `CHANCE`.
CHANCE, CLUSTER, SCRAMBLE, POOL = "chance:", "unit:cluster", "unit:scramble", "pool:rows"

HIGH, MIDDLE, LOW = 2, 1, 0
_FIDELITY = {
    **dict.fromkeys(["fine", "finest", "hf", "hifi", "high", "highfidelity", "fom"], HIGH),
    **dict.fromkeys(["truth", "exact", "reference", "human", "gold", "expert"], HIGH),
    **dict.fromkeys(["medium", "mid", "middle", "mf"], MIDDLE),
    **dict.fromkeys(["coarse", "coarser", "coarsest", "lf", "lofi", "low", "lowfidelity"], LOW),
    **dict.fromkeys(["cheap", "surrogate", "emulator", "rom", "approx"], LOW),
}


def bare(name: str) -> str:
    """A name without its case and punctuation: Sample ID and sample_id are the same."""
    return re.sub(r"[\W_]", "", name.casefold())


def names_labels(name: str) -> bool:
    """Whether a column's name says that it numbers or labels the rows."""
    numbers = re.fullmatch(f"{_ID}|{_ROW_NUMBER}|interface", bare(name))
    return name.strip() == "#" or bool(numbers) or names_key(name)


def names_key(name: str) -> bool:
    """Whether it says that the column holds the ids of anything, such as queries or documents."""
    return bool(_KEY.fullmatch(name))


def names_samples(name: str) -> bool:
    """Whether it says that the column tells samples apart, and not just one file's rows."""
    return bool(re.fullmatch(_ID, bare(name))) and bare(name) not in ("row", "evalid")


def names_models(name: str) -> bool:
    """Whether it says that the column tells which model a row is for."""
    return bool(re.fullmatch(_MODEL, bare(name)))


def names_values(name: str) -> bool:
    """Whether it says that the column holds results, but not whose."""
    return bool(re.fullmatch(_VALUE, bare(name)))


def names_input(name: str) -> bool:
    return bool(_INPUT.fullmatch(name))


def names_response(name: str) -> bool:
    """Whether it is one of the names that Dakota gives its responses."""
    return bool(_RESPONSE.fullmatch(name))


def names_design(name: object) -> bool:
    """Whether it is one of those in which `Estimate.runs` gives the rows' chances and units."""
    return isinstance(name, str) and (name.startswith(CHANCE) or name in (CLUSTER, SCRAMBLE, POOL))


def made_up(names: Sequence[str]) -> bool:
    """Whether the names only number columns or models that had none."""
    return all(map(_MADE_UP.fullmatch, names))


def fidelity(name: str) -> int | None:
    """`HIGH`, `MIDDLE` or `LOW`, if a word of the name says so."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)
    return min((_FIDELITY[w] for w in map(str.lower, words) if w in _FIDELITY), default=None)


def matches(labels: Sequence[str], wanted: str) -> list[int]:
    """The indices of the labels that a user's word stands for: itself, or else any letter case."""
    wanted = unicodedata.normalize("NFC", " ".join(wanted.split()))
    found = [i for i, label in enumerate(labels) if label == wanted]
    return found or [i for i, label in enumerate(labels) if label.casefold() == wanted.casefold()]


def find(labels: Sequence[str], wanted: str, option: str) -> int:
    """The index of the label that a user gave to the argument `option`."""
    found = matches(labels, wanted)
    if len(found) != 1:
        raise InputError(
            "{option}: {problem} so named among {labels}",
            option=Argument(option, f'"{wanted}"'),
            problem="several columns are" if found else "none is",
            labels=", ".join(labels),
        )
    return found[0]


def find_all(labels: Sequence[str], wanted: Sequence[str], option: str = "models") -> list[int]:
    found = [find(labels, name, option) for name in wanted]
    if len(set(found)) < len(found):
        raise InputError("{option} names the same column twice", option=Argument(option))
    return found


def first_then_rest(labels: Sequence[str], high_fidelity: str | None) -> list[int]:
    """The order of the models that puts the high-fidelity one first."""
    first = 0 if high_fidelity is None else find(labels, high_fidelity, "high_fidelity")
    return [first, *(i for i in range(len(labels)) if i != first)]


def distinct(labels: list[str]) -> tuple[str, ...]:
    """The labels, with a number added to those that repeat."""
    return tuple(
        label if labels.count(label) == 1 else f"{label}_{labels[: i + 1].count(label)}"
        for i, label in enumerate(labels)
    )


def count_outputs(labels: Sequence[str]) -> int | None:
    """The outputs per model, if the labels are those of a run sheet for several."""
    found = [match[2] if (match := _OUTPUT.fullmatch(x)) else "" for x in labels]
    own = list(dict.fromkeys(found))
    numbers = [name for name in own if name.isdigit()]
    regular = all(own) and found == [own[i % len(own)] for i in range(len(found))]
    return len(own) if regular and numbers in ([], [*map(str, range(len(own)))]) else None


def output_names(labels: Sequence[str]) -> tuple[str, ...]:
    """What tells one model's columns apart: stress and strain, for fine_stress and fine_strain."""
    if all(found := [_OUTPUT.fullmatch(label) for label in labels]):
        return tuple(match[2] for match in found if match)
    start = len(re.sub(r"[^\W_]*$", "", _stem(labels)))
    ends = (label[start:] for label in labels)
    return tuple(
        x[:-1] if start and labels[0][start - 1] + x[-1:] in ("()", "[]") else x for x in ends
    )


def model_names(labels: list[str], outputs: int) -> tuple[str, ...]:
    """A name for each model: with several outputs, what its columns' names begin with."""
    if outputs > 1 and not made_up(labels):
        blocks = [labels[i : i + outputs] for i in range(0, len(labels), outputs)]
        stems = [_stem(block).partition(" (output ")[0].rstrip(" _-.:([") for block in blocks]
        if all(stems) and len(set(stems)) == len(stems):
            return tuple(stems)
    return distinct(labels[::outputs])


def _stem(labels: Sequence[str]) -> str:
    """What all the labels begin with."""
    shared = itertools.takewhile(lambda letters: len(set(letters)) == 1, zip(*labels, strict=False))
    return "".join(letters[0] for letters in shared)
