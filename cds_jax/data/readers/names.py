"""Finds which of a file's columns hold the observations, the actions and the rest."""

import collections
import itertools
import re
from collections.abc import Collection, Sequence

from cds_jax.data.readers import words
from cds_jax.data.readers.log import natural_order
from cds_jax.data.readers.options import Keys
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
        if name + suffix != "eps"  # Alone, it is an exploration rate.
    ]
    + ["collector/traj_ids"],
    "step": ["step", "step_id", "step_index", "timestep", "frame_index", "t"],
    "time": [
        f"{name}{unit}"
        for name in ("timestamp", "datetime", "time")
        for unit in ("", "_s", "_sec", "_ms", "_us", "_ns", "_utc")
    ]
    + ["step_count", "t_stamp", "unix_time", "sim_time", "wall_time"],
    "date": ["date"],
    "environment": [
        f"{name}{suffix}"
        for name in ("env", "environment", "info/env", "infos/env", "worker", "robot", "agent")
        for suffix in ("_id", "_ids", "_index", "_idx")
    ]
    + ["env"],
    "written": ["collector/mask", "mask", "valid", "filled", "loss_mask", "attention_mask"],
    "discounts": ["discount"],
}
VECTORS = ("next_observations", "observations", "actions")
LABELS = ("episode", "environment")
CLOCKS = ("time", "date")
# Used only where they fit, since these names may well mean something else.
OPTIONAL = ("environment", "written", "discounts", *CLOCKS)

# What RLlib, TorchRL and others log about an action, beside the action itself.
_ABOUT_ACTIONS = ("logp", "prob", "logprob", "logprobs", "distinputs")

# The columns of one of our names in the order in which they are joined, each with its name inside
# a dict observation. That name is empty for a plain array, or for one numbered column of it.
Members = dict[str, str]
Roles = dict[str, Members]


def or_ignore(role: str) -> str:
    """The end of an error's advice, for a column that a dataset can do without."""
    is_needed = role in ("observations", "actions")
    return "" if is_needed else f", or ignore the column with keys={{{role!r}: None}}"


def _without_strays(members: Members, role: str) -> Members:
    """Leaves out what shares a vector's prefix but holds an ending or the next step's value."""
    current = {words.present(name) for name in members if not words.is_future(name)}

    def is_stray(name: str, entry: str) -> bool:
        has_twin = words.is_future(name) and words.present(name) in current
        is_future = role != "next_observations" and (has_twin or words.ends_in_future(name))
        is_about = role == "actions" and plain(entry) in _ABOUT_ACTIONS
        return is_future or is_about or words.ends_in_flag(entry)

    return {name: entry for name, entry in members.items() if not is_stray(name, entry)}


class _Index:
    """A file's names by their stems: obs, obs/goal, obs_0 and obs_x all stand under "obs"."""

    def __init__(self, names: Sequence[str], is_table: bool) -> None:
        self.names, self.taken = names, set[str]()
        self.forms: dict[tuple[str, str], Members] = collections.defaultdict(dict)
        for name in (name for name in names if len(name) < 1000):
            self.forms["whole", plain(name)][name] = ""
            if match := re.fullmatch(r"(.*\D|)(\d+)\W*", name):
                self.forms["numbered", plain(match[1])][name] = match[2]
            for slash in re.finditer("/", name):
                self.forms["group", plain(name[: slash.start()])][name] = name[slash.end() :]
            for gap in re.finditer(r"[\W_]+(?=[^\W_])", name) if is_table else ():
                self.forms["prefix", plain(name[: gap.start()])][name] = name[gap.end() :]

    def _free(self, form: str, stem: str) -> Members:
        return {n: x for n, x in self.forms[form, plain(stem)].items() if n not in self.taken}

    def find(self, stem: str, role: str) -> Members:
        """Dict entries come sorted, numbered columns by number, and others in the table's order."""
        if (found := self._free("whole", stem)) or role not in VECTORS:
            if len(found) > 1 and stem not in found:
                raise CdsError(f"{listing([*found])} are spellings of one name. Choose with keys.")
            return {stem: ""} if stem in found else found
        if found := self._free("group", stem):
            found = {name: found[name] for name in sorted(found, key=natural_order)}
        elif found := self._free("numbered", stem):
            numbers, names = zip(*sorted((int(x), name) for name, x in found.items()), strict=True)
            if numbers not in (tuple(range(i, i + len(names))) for i in (0, 1)):
                raise CdsError(
                    f"the numbers of {listing(names)} skip or repeat. Restore the missing column, "
                    "or list the columns to use in keys."
                )
            found = dict.fromkeys(names, "")
        return _without_strays(found or self._free("prefix", stem), role)

    def spellings(self, role: str) -> list[str]:
        """TorchRL logs a step's reward and flags under "next"; those at the root came before."""
        has_root = self.forms["whole", "reward"] or self.forms["whole", "rewards"]
        has_group = any(name.startswith(("next/", "next.")) for name in self.names)
        if has_group or (self.forms["whole", "nextreward"] and not has_root):
            return sorted(SPELLINGS[role], key=lambda stem: not stem.startswith("next_"))
        # Among names in lower case, T is a temperature.
        is_time = "t" in self.names or "".join(self.names).isupper()
        return [stem for stem in SPELLINGS[role] if stem != "t" or is_time]


def _chosen(role: str, choice: str | Sequence[str], index: _Index) -> Members:
    """The columns that the user named for `role`."""
    stems = [choice] if isinstance(choice, str) else [str(stem) for stem in choice]
    if not stems or (len(stems) > 1 and role not in VECTORS):
        raise CdsError(f"keys[{role!r}] names {len(stems)} columns. Name one.")
    members: Members = {}
    for stem in stems:
        if not (found := index.find(stem, role)):
            raise unknown(f"column for {role}", stem, index.names)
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


def _next_of_each(observations: Members, index: _Index) -> Members:
    """next_x and next_y, or state_x_next and state_y_next, if each observed column has one."""
    candidates = collections.defaultdict(list)
    for name in index.names:
        if name not in observations and not words.NEXT.isdisjoint(words.words(name)):
            candidates[words.present(name)].append(name)
    found: Members = {}
    for name, entry in observations.items():
        if len(twins := candidates[words.present(name)]) != 1:
            twins = [*(index.find(f"next_{name}", "") or index.find(f"{name}_next", ""))]
        found |= dict.fromkeys(twins, entry)
    return found if len(found) == len(observations) else {}


def assign_roles(
    names: Sequence[str], keys: Keys, is_table: bool, notes: list[str], needs_state: bool = True
) -> Roles:
    """Maps each of our names that the file has to its columns, and notes any choice made."""
    for role in keys.keys() - SPELLINGS.keys():
        raise unknown("name in keys", role, SPELLINGS)
    index, settled = _Index(names, is_table), set(keys)
    roles = {role: _chosen(role, own, index) for role, own in keys.items() if own is not None}
    if "observations" in roles and "next_observations" not in keys:
        roles["next_observations"] = _next_of_each(roles["observations"], index)
    if "step" in keys or "time" in keys:  # The caller has said what orders the rows.
        settled.update(CLOCKS)

    # Next observations go before observations, or obs_next would count as an entry of obs.
    for role in dict.fromkeys([*VECTORS, *SPELLINGS]):
        if role in settled or roles.get(role):
            continue
        index.taken = set(itertools.chain(*roles.values()))
        matches = [found for stem in index.spellings(role) if (found := index.find(stem, role))]
        roles[role], *others = matches or [{}]
        if others or (is_table and any(roles[role].values())):
            rest = f", not from {listing([*itertools.chain(*others)], 4)}" if others else ""
            notes.append(
                f"Took the {role} from {listing([*roles[role]], 8)}{rest}. Choose with keys."
            )

    roles.setdefault("observations", {})
    for role in ("observations", "actions") if needs_state else ("actions",):
        if not roles.get(role):
            raise CdsError(
                f"found no {role} among: {listing(names) or 'no columns'}. "
                f"Name them with keys={{{role!r}: NAME}}, or with a list of columns."
            )
    if not roles["observations"]:
        roles.pop("next_observations", None)
    elif following := roles.get("next_observations"):
        is_chosen = "next_observations" in keys
        roles["next_observations"] = _pair_up(roles["observations"], following, is_chosen)
    elif "next_observations" not in keys:
        roles["next_observations"] = _next_of_each(roles["observations"], index)
    return {role: members for role, members in roles.items() if members}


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


_KNOWN = {plain(x) for role in SPELLINGS.keys() - set(OPTIONAL) for x in SPELLINGS[role]}


def is_known(name: str, chosen: Collection[str]) -> bool:
    """Whether a table's cell reads like the name of a column that we or the caller would use."""
    first_word = plain(re.split(r"[\W_\d]", name.lstrip("# "))[0])
    if any(first_word in SPELLINGS[role] for role in VECTORS):
        return True
    return any(x in _KNOWN or x in chosen for x in (plain(name), plain(name).rstrip("0123456789")))
