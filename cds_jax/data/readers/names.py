"""Finds which of a file's columns hold the observations, the actions and the rest."""

import functools
import itertools
import re
from collections.abc import Sequence

from cds_jax.data.readers.layout import natural_order
from cds_jax.data.readers.log import Keys, listing
from cds_jax.errors import CdsError, unknown

_OBSERVATIONS = ["observations", "observation", "obs", "states", "state"]

# Our names and their usual spellings, best first. Case and punctuation do not count.
SPELLINGS = {
    "observations": _OBSERVATIONS,
    "actions": ["actions", "action", "acts", "act"],
    "rewards": ["rewards", "reward", "rews", "rew", "next_reward"],
    "next_observations": [
        form.format(name) for name in _OBSERVATIONS for form in ("next_{}", "{}_next", "new_{}")
    ],
    "terminals": ["terminals", "terminal", "terminations", "terminated", "is_terminal"],
    "timeouts": ["timeouts", "timeout", "truncations", "truncation", "truncated"],
    "dones": ["dones", "done", "next_done"],
    "ends": ["episode_ends", "episode_end", "episode_terminals", "dones_float", "is_last"],
    "starts": ["episode_starts", "episode_start", "is_first"],
    "masks": ["masks"],
    "valids": ["valids"],
    "episode": [
        f"{name}{suffix}"
        for name in ("episode", "trajectory", "traj", "eps", "ep")
        for suffix in ("_id", "_ids", "_index", "_idx", "_number", "")
    ],
    "step": ["step", "step_id", "step_index", "timestep", "frame_index", "t"],
}
VECTORS = ("next_observations", "observations", "actions")

# The columns of one of our names in the order in which they are joined, each with its name inside
# a dict observation. That name is empty for a plain array, or for one numbered column of it.
Members = dict[str, str]


@functools.lru_cache(4096)
def _plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", name).casefold()


def _exact(stem: str, names: Sequence[str]) -> Members:
    found = [stem] if stem in names else [n for n in names if _plain(n) == _plain(stem)]
    if len(found) > 1:
        raise CdsError(f"{listing(found)} are spellings of one name. Choose one with keys.")
    return dict.fromkeys(found, "")


def _group(stem: str, names: Sequence[str]) -> Members:
    """obs/arm and obs/goal, sorted so that the order does not depend on the format."""
    found = {}
    for name in sorted(names, key=natural_order):
        for slash in re.finditer("/", name):
            if _plain(name[: slash.start()]) == _plain(stem):
                found[name] = name[slash.end() :]
    return found


def _numbered(stem: str, names: Sequence[str]) -> Members:
    """obs_0, obs_1, ... obs_10, in numeric order."""
    found = []
    for name in names:
        match = re.fullmatch(r"(.*?)(\d+)\W*", name)
        if match and _plain(match[1]) == _plain(stem):
            found.append((int(match[2]), name))
    found.sort()
    numbers = [number for number, _ in found]
    if found and (numbers[0] > 1 or numbers != list(range(numbers[0], numbers[0] + len(found)))):
        raise CdsError(
            f"the numbers of {listing([name for _, name in found])} skip or repeat. "
            "Restore the missing column, or list the columns to use in keys."
        )
    return {name: "" for _, name in found}


def _prefixed(stem: str, names: Sequence[str]) -> Members:
    """obs_x and obs_y, in the table's order."""
    found = {}
    for name in names:
        for gap in re.finditer(r"[\W_]+", name):
            if _plain(name[: gap.start()]) == _plain(stem) and name[gap.end() :]:
                found[name] = name[gap.end() :]
    return found


def _find(stem: str, role: str, names: Sequence[str], is_table: bool) -> Members:
    found = _exact(stem, names)
    if not found and role in VECTORS:
        found = _group(stem, names) or _numbered(stem, names)
        if not found and is_table:
            found = _prefixed(stem, names)
    return found


def _chosen(role: str, choice: str | Sequence[str], names: Sequence[str], table: bool) -> Members:
    """The columns that the user named for `role`."""
    stems = [choice] if isinstance(choice, str) else [str(stem) for stem in choice]
    if not stems or (len(stems) > 1 and role not in VECTORS):
        raise CdsError(f"keys[{role!r}] names {len(stems)} columns. Name one.")
    members: Members = {}
    for stem in stems:
        found = _find(stem, role, names, table)
        if not found:
            raise unknown(f"column for {role}", stem, names)
        members |= found
    if isinstance(choice, str):
        return members
    # Entries of one dict observation keep the names that they have inside it.
    group = next(iter(members)).partition("/")[0] + "/"
    in_group = all(name.startswith(group) for name in members)
    return {name: name.removeprefix(group) if in_group else name for name in members}


def _pair_up(observations: Members, following: Members, is_chosen: bool) -> Members:
    """Orders the columns of the next observation like those of the observation."""
    by_entry = {_plain(entry): name for name, entry in following.items()}
    if all(entry and _plain(entry) in by_entry for entry in observations.values()):
        return {by_entry[_plain(entry)]: entry for entry in observations.values()}
    if is_chosen or not any([*observations.values(), *following.values()]):
        return following
    raise CdsError(
        f"the next observations ({listing(list(following))}) do not match the observations "
        f"({listing(list(observations))}). List them in keys, or ignore them with "
        "keys={'next_observations': None}."
    )


def _next_of_each(observations: Members, names: Sequence[str]) -> Members:
    """next_x and next_y, for observations that the user listed as x and y."""
    found: Members = {}
    for name, entry in observations.items():
        match = _exact(f"next_{name}", names) or _exact(f"{name}_next", names)
        if not match:
            return {}
        found |= dict.fromkeys(match, entry)
    return found


def assign_roles(
    names: Sequence[str], keys: Keys, is_table: bool, notes: list[str]
) -> dict[str, Members]:
    """Maps each of our names that the file has to its columns, and notes any choice made."""
    for role in keys:
        if role not in SPELLINGS:
            raise unknown("name in keys", role, SPELLINGS)
    roles = {
        role: _chosen(role, choice, names, is_table)
        for role, choice in keys.items()
        if choice is not None
    }
    if "observations" in roles and "next_observations" not in keys:
        following = _next_of_each(roles["observations"], names)
        roles |= {"next_observations": following} if following else {}

    # Next observations go before observations, or obs_next would count as an entry of obs.
    for role in dict.fromkeys([*VECTORS, *SPELLINGS]):
        if role in keys or role in roles:
            continue
        taken = {name for members in roles.values() for name in members}
        free = [name for name in names if name not in taken]
        matches = [_find(stem, role, free, is_table) for stem in SPELLINGS[role]]
        matches = [members for members in matches if members]
        if not matches:
            continue
        roles[role] = matches[0]
        if len(matches) > 1 or (is_table and any(matches[0].values())):
            others = [name for members in matches[1:] for name in members]
            rest = f", not from {listing(others, 4)}" if others else ""
            notes.append(
                f"Took the {role} from {listing(list(matches[0]), 8)}{rest}. Use keys to choose."
            )

    for role in ("observations", "actions"):
        if role not in roles:
            raise CdsError(
                f"found no {role} among: {listing(names) or 'no columns'}. "
                f"Name them with keys={{{role!r}: NAME}}, or with a list of columns."
            )
    if "next_observations" in roles:
        roles["next_observations"] = _pair_up(
            roles["observations"], roles["next_observations"], "next_observations" in keys
        )
    return roles


def is_known(name: str, keys: Keys) -> bool:
    """Whether a table's cell reads like the name of a column that we would use."""
    chosen = [[c] if isinstance(c, str) else c for c in keys.values() if c is not None]
    stems = itertools.chain(*SPELLINGS.values(), *chosen)
    first_word = _plain(re.split(r"[\W_\d]", name.lstrip("# "))[0])
    if any(first_word in SPELLINGS[role] for role in VECTORS):
        return True
    return not {_plain(name), _plain(name).rstrip("0123456789")}.isdisjoint(map(_plain, stems))
