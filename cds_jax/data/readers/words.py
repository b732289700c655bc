"""The words in a column's name, and whether they speak of an ending or of the future."""

import functools
import re

_WORD = re.compile(r"[A-Z]+(?![a-z])|[^\W\d_][^\W\d_A-Z]*|\d+")
_NEXT_STEP = re.compile(r"(?i)(?<![a-z])t(?:p|\s*\+\s*|_?plus_?)1(?!\d)")
_PRIME = re.compile(r"(?<=\w)['\N{PRIME}](?!\s*[,)])")

# These name the next step. The others may also name a derivative or something that is observed.
NEXT = frozenset({"next", "nxt"})
FUTURE = NEXT | {"prime", "new", "after", "future", "following"}

_FLAGS = frozenset(
    f"{word}{plural}"
    for word in ("done", "terminal", "terminated", "termination", "truncated", "truncation")
    for plural in ("", "s")
) | {"timeout", "timeouts"}
_ENDINGS = _FLAGS | {
    *("term", "trunc", "terminate", "truncate", "finished", "ended", "absorbing"),
    *("reset", "resets", "crash", "crashed", "dead", "died", "alive", "failed", "failure"),
    *("gameover", "notdone", "nonterminal", "eoe", "valid", "padding", "padded", "aborted"),
    *("discount", "discounts"),
}
_PHRASES = ("endofepisode", "newepisode", "steptype", "timedout", "timelimit")
_LAST_WORDS = frozenset({"end", "ends", "last", "first", "over", "limit", "final", "mask", "pad"})


@functools.lru_cache(1 << 15)
def plain(name: str) -> str:
    """A name without case and punctuation."""
    return re.sub(r"[\W_]+", "", name).casefold()


@functools.lru_cache(1 << 15)
def words(name: str) -> tuple[str, ...]:
    """state_x_next, stateXNext and state_x(t+1) all give ("state", "x", "next")."""
    name = _PRIME.sub("_prime", _NEXT_STEP.sub("_next_", name))
    return tuple(word.casefold() for word in _WORD.findall(name))


def present(name: str) -> tuple[str, ...]:
    """The words that a column shares with its value at the next step."""
    return tuple(word for word in words(name) if word not in FUTURE and word != "t")


def is_future(name: str) -> bool:
    return not FUTURE.isdisjoint(words(name))


def ends_in_future(name: str) -> bool:
    """True for x_next and x_prime, but not for next_gate_x or distance_to_next."""
    *rest, last = ("", "", *words(name))
    return last in NEXT | {"prime"} and rest[-1] != "to"


def ends_in_flag(name: str) -> bool:
    """True for state_done, but not for terminal_voltage."""
    return not _FLAGS.isdisjoint(words(name)[-1:])


def is_ending(name: str) -> bool:
    """Whether a column of single values may mark the ends of episodes."""
    found = words(name)
    return (
        not _ENDINGS.isdisjoint([*found, plain(name)])
        or not _LAST_WORDS.isdisjoint(found[-1:])
        or any(phrase in plain(name) for phrase in _PHRASES)
    )
