"""Finds which of a file's columns hold the observations, the actions and the rest."""

import itertools
import re
from collections.abc import Mapping, Sequence

from cds_jax.data.readers import words
from cds_jax.data.readers.layout import natural_order
from cds_jax.data.readers.log import Columns, Keys
from cds_jax.data.readers.words import plain
from cds_jax.errors import CdsError, listing, unknown

_OBSERVATIONS = ["observations", "observation", "obs", "states", "state"]

# Our names and their usual spellings, best first. Case and punctuation do not count.
SPELLINGS = {
    "observations": _OBSERVATIONS,
    "actions": ["actions", "action", "acts", "act"],
    "rewards": ["rewards", "reward", "rews", "rew", "next_reward"],
    "next_observations": [
        form.format(name) for name in _OBSERVATIONS for form in ("next_{}", "{}_next", "new_{}")
    ],
    "terminals": [
        *("terminals", "terminal", "terminations", "terminated", "is_terminal", "terminateds"),
        *("is_terminated", "next_terminated", "next_terminal"),
    ],
    "timeouts": [
        *("timeouts", "timeout", "truncations", "truncation", "truncated", "truncateds"),
        *("is_truncated", "is_timeout", "next_truncated"),
        *(f"{group}TimeLimit.truncated" for group in ("", "info/", "infos/")),
    ],
    "dones": ["dones", "done", "next_done", "is_done"],
    "ends": ["episode_ends", "episode_end", "episode_terminals", "dones_float", "is_last"],
    "starts": ["episode_starts", "episode_start", "is_first", "is_init"],
    "masks": ["masks"],
    "valids": ["valids"],
    "episode": [
        f"{name}{suffix}"
        for name in ("episode", "trajectory", "traj", "eps", "ep")
        for suffix in ("_id", "_ids", "_index", "_idx", "_number", "")
    ]
    + ["collector/traj_ids"],
    "step": ["step", "step_id", "step_index", "timestep", "frame_index", "t"],
    "environment": [
        f"{name}{suffix}"
        for name in ("env", "environment", "info/env", "infos/env", "worker", "robot", "agent")
        for suffix in ("_id", "_ids", "_index", "_idx")
    ]
    + ["env"],
    "written": ["collector/mask", "mask", "valid", "filled", "loss_mask", "attention_mask"],
}
VECTORS = ("next_observations", "observations", "actions")
LABELS = ("episode", "environment")
# Used only where they fit and are needed, since these names may well mean something else.
OPTIONAL = ("environment", "written")
# Columns that order the rows if they are out of order and nothing else does.
CLOCKS = ("timestamp", "timestamps", "time", "datetime", "date", "stepcount")

# What RLlib, TorchRL and others log about an action, beside the action itself.
_ABOUT_ACTIONS = ("logp", "prob", "logprob", "logprobs", "distinputs")

# The columns of one of our names in the order in which they are joined, each with its name inside
# a dict observation. That name is empty for a plain array, or for one numbered column of it.
Members = dict[str, str]


def or_ignore(role: str) -> str:
    """The end of an error's advice, for a column that a dataset can do without."""
    is_needed = role in ("observations", "actions")
    return "" if is_needed else f", or ignore the column with keys={{{role!r}: None}}"


def _exact(stem: str, names: Sequence[str]) -> Members:
    found = [stem] if stem in names else [n for n in names if plain(n) == plain(stem)]
    if len(found) > 1:
        raise CdsError(f"{listing(found)} are spellings of one name. Choose one with keys.")
    return dict.fromkeys(found, "")


def _group(stem: str, names: Sequence[str]) -> Members:
    """obs/arm and obs/goal, sorted so that the order does not depend on the format."""
    found = {}
    for name in sorted(names, key=natural_order):
        for slash in re.finditer("/", name):
            if plain(name[: slash.start()]) == plain(stem):
                found[name] = name[slash.end() :]
    return found


def _numbered(stem: str, names: Sequence[str]) -> Members:
    """obs_0, obs_1, ... obs_10, in numeric order."""
    found = []
    for name in names:
        match = re.fullmatch(r"(.*?)(\d+)\W*", name)
        if match and plain(match[1]) == plain(stem):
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
            if plain(name[: gap.start()]) == plain(stem) and name[gap.end() :]:
                found[name] = name[gap.end() :]
    return found


def _without_strays(members: Members, role: str) -> Members:
    """Leaves out what shares a vector's prefix but holds an ending or the next step's value."""
    current = {words.present(name) for name in members if not words.is_future(name)}

    def is_stray(name: str, entry: str) -> bool:
        has_twin = words.is_future(name) and words.present(name) in current
        is_future = role != "next_observations" and (has_twin or words.ends_in_future(name))
        is_about = role == "actions" and plain(entry) in _ABOUT_ACTIONS
        return is_future or is_about or words.ends_in_flag(entry)

    return {name: entry for name, entry in members.items() if not is_stray(name, entry)}


def _find(stem: str, role: str, names: Sequence[str], is_table: bool) -> Members:
    found = _exact(stem, names)
    if not found and role in VECTORS:
        found = _group(stem, names) or _numbered(stem, names)
        if not found and is_table:
            found = _prefixed(stem, names)
        found = _without_strays(found, role)
    return found


def spelt_as(role: str, names: Sequence[str], is_table: bool) -> list[str]:
    """The columns that have one of the usual spellings of `role`."""
    stems = {plain(stem) for stem in SPELLINGS[role]}
    found = [name for name in names if plain(name) in stems]
    if role == "next_observations":
        for stem in SPELLINGS[role]:
            found += _prefixed(stem, names) if is_table else _group(stem, names)
    return found


def _spellings(role: str, names: Sequence[str]) -> list[str]:
    """TorchRL logs a step's reward and flags under "next"; those at the root came before."""
    found = {plain(name) for name in names}
    has_group = any(name.startswith(("next/", "next.")) for name in names)
    if has_group or ("nextreward" in found and found.isdisjoint(["reward", "rewards"])):
        return sorted(SPELLINGS[role], key=lambda stem: not stem.startswith("next_"))
    return SPELLINGS[role]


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
    by_entry = {plain(entry): name for name, entry in following.items()}
    if all(entry and plain(entry) in by_entry for entry in observations.values()):
        return {by_entry[plain(entry)]: entry for entry in observations.values()}
    if is_chosen or not any([*observations.values(), *following.values()]):
        return following
    raise CdsError(
        f"the next observations ({listing(list(following))}) do not match the observations "
        f"({listing(list(observations))}). List them in keys, or ignore them with "
        "keys={'next_observations': None}."
    )


def _next_of_each(observations: Members, names: Sequence[str]) -> Members:
    """next_x and next_y, or state_x_next and state_y_next, if each observed column has one."""
    candidates: dict[tuple[str, ...], list[str]] = {}
    for name in names:
        if name not in observations and not words.NEXT.isdisjoint(words.words(name)):
            candidates.setdefault(words.present(name), []).append(name)
    found: Members = {}
    for name, entry in observations.items():
        twins = candidates.get(words.present(name), [])
        match = twins if len(twins) == 1 else []
        match = match or [*(_exact(f"next_{name}", names) or _exact(f"{name}_next", names))]
        if not match:
            return {}
        found |= dict.fromkeys(match, entry)
    return found if len(found) == len(observations) else {}


def _note_doubtful_entries(roles: Mapping[str, Members], keys: Keys, notes: list[str]) -> None:
    """next_gate_x may be something that the robot sees, or the future under another name."""
    for role in ("observations", "actions"):
        doubtful = [name for name in roles[role] if not words.NEXT.isdisjoint(words.words(name))]
        if doubtful and role not in keys:
            notes.append(
                f"The {role} include {listing(doubtful)}. If that is known only after the step, "
                f"list the other columns in keys={{{role!r}: [...]}}."
            )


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
        if role in OPTIONAL:
            if found := spelt_as(role, free, is_table):
                roles[role] = {found[0]: ""}
            continue
        matches = [_find(stem, role, free, is_table) for stem in _spellings(role, names)]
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
    _note_doubtful_entries(roles, keys, notes)
    if "next_observations" not in {*keys, *roles}:
        following = _next_of_each(roles["observations"], names)
        roles |= {"next_observations": following} if following else {}
    elif "next_observations" in roles:
        roles["next_observations"] = _pair_up(
            roles["observations"], roles["next_observations"], "next_observations" in keys
        )
    return roles


def action_names(members: Members, widths: Sequence[int]) -> tuple[str, ...]:
    """One name for each flat column, or none if the columns are unnamed or merely numbered."""
    prefix = re.compile(rf"(?i)^({'|'.join(SPELLINGS['actions'])})([\W_]+|(?=\d))")
    # Columns that the user listed get the names that they would have got by their prefix.
    entries = [prefix.sub("", entry) if entry == name else entry for name, entry in members.items()]
    if not all(entries) or all(re.fullmatch(r"[a-z]?\d+", plain(entry)) for entry in entries):
        return ()
    return tuple(
        entry if width == 1 else f"{entry}[{index}]"
        for entry, width in zip(entries, widths, strict=True)
        for index in range(width)
    )


def headers(chosen: Mapping[str, Columns]) -> dict[str, tuple[str, ...]]:
    """The file's name for each flat column, unless that says no more than ours."""
    return {
        role: tuple(
            name if column.width == 1 else f"{name}[{index}]"
            for name, column in chosen[role].items()
            for index in range(column.width)
        )
        for role in ("observations", "actions", "rewards")
        if any(plain(name) not in SPELLINGS[role] for name in chosen.get(role, ()))
    }


def is_known(name: str, keys: Keys) -> bool:
    """Whether a table's cell reads like the name of a column that we would use."""
    chosen = [[c] if isinstance(c, str) else c for c in keys.values() if c is not None]
    stems = itertools.chain(*(SPELLINGS[r] for r in SPELLINGS if r not in OPTIONAL), *chosen)
    first_word = plain(re.split(r"[\W_\d]", name.lstrip("# "))[0])
    if any(first_word in SPELLINGS[role] for role in VECTORS):
        return True
    return not {plain(name), plain(name).rstrip("0123456789")}.isdisjoint(map(plain, stems))
