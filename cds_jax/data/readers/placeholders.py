"""Rows that hold an observation and no step: an episode's first or last, and a reset's."""

import numpy as np

from cds_jax.data.check import actions_lead
from cds_jax.data.readers.options import Options
from cds_jax.data.readers.rows import END_FLAGS, Steps, empty_rows
from cds_jax.data.readers.words import plain


def _opening_placeholders(steps: Steps, firsts: np.ndarray, lasts: np.ndarray) -> list[str]:
    """The columns that hold a placeholder on every episode's first row."""
    actions, rewards = steps.arrays["actions"], steps.arrays.get("rewards")
    seconds = firsts[~lasts[firsts]] + 1
    if not len(seconds):
        return []
    if np.isnan(actions[firsts]).all():
        return [] if actions_lead(steps, lasts) else ["actions", "rewards"]
    if rewards is not None and np.isnan(rewards[firsts]).all():
        return ["rewards"]
    # Dreamer and ExORL write zeros. RLDS has the same names, and a real first step.
    if actions[firsts].any() or {"isfirst", "discount"}.isdisjoint(map(plain, steps.offered)):
        return []
    if rewards is not None and rewards[firsts].any():
        return []
    stand_out = rewards is not None and rewards[seconds].any() and actions[seconds].any()
    if actions_lead(steps, lasts):
        return []
    if stand_out or "physics" in steps.offered:
        return ["actions", "rewards"]
    steps.notes.append(
        "Each episode opens with an action of zeros, which was taken as real. If it is a "
        "placeholder, as in Dreamer's logs, pass previous_actions=True."
    )
    return []


def _move_up(steps: Steps, marks: np.ndarray, options: Options) -> None:
    """Where rows hold what led to their observation, moves that to the observation before."""
    arrays, lasts = steps.arrays, marks if steps.is_delimited else marks | steps.flagged()
    firsts = np.flatnonzero(starts if (starts := steps.flag("starts")).any() else np.roll(lasts, 1))
    roles = ["actions", "rewards"] if options.previous_actions else []
    if options.previous_actions is None and "next_observations" not in arrays:
        roles = _opening_placeholders(steps, firsts, lasts)
    if roles := [role for role in roles if role in arrays]:
        steps.notes.append(
            f"Each row holds the {' and '.join(roles)} that led to its observation, so those were "
            "moved up one row, and an episode's first are not used. previous_actions states this."
        )
        for role in roles:
            arrays[role][:-1] = arrays[role][1:]
        for role in {*roles, "actions"}:
            arrays[role][lasts] = np.nan
    if "discounts" in arrays and not arrays.keys() & {"terminals", "dones", "masks"}:
        if roles:
            arrays["terminals"] = arrays["discounts"] == 0
            steps.labels["terminals"] = steps.labels["discounts"]
        elif not arrays["discounts"].all():
            name = steps.name("discounts")
            steps.notes.append(f"If {name} is 0 on terminal steps, pass keys={{'masks': {name}}}.")


def find_final_rows(
    steps: Steps, marks: np.ndarray, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that hold only a final observation, and the last steps that lead to them.

    A flag on such a row is moved to that step. `marks` are the ends that ids and counters show.
    """
    _move_up(steps, marks, options)
    flagged = steps.flagged()
    final = empty_rows(steps.arrays["actions"]) & (marks | flagged | np.roll(flagged & ~marks, 1))
    leads_on = np.roll(final, -1) & ~final & ~(steps.id_ends() | np.roll(steps.flag("starts"), -1))
    rows = np.flatnonzero(leads_on)
    for role in steps.arrays.keys() & END_FLAGS:
        steps.arrays[role][rows] |= steps.arrays[role][rows + 1]
        steps.arrays[role][final] = False
    if "masks" in steps.arrays:
        steps.arrays["masks"][rows] &= steps.arrays["masks"][rows + 1]
    if options.autoreset in (True,):
        resets = np.roll(flagged & ~steps.cuts, 1) & ~flagged
        final, leads_on = final | resets, leads_on | np.roll(resets, -1)
    return final, leads_on
