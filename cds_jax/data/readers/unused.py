"""Names the columns that were left unread, and those that may have been meant otherwise."""

from collections.abc import Collection, Iterator

from cds_jax.data.readers import words
from cds_jax.data.readers.log import Columns
from cds_jax.data.readers.names import CLOCKS, SPELLINGS, VECTORS, Roles
from cds_jax.data.readers.options import Keys
from cds_jax.errors import listing


def _is_outcome(name: str, observed: Collection[tuple[str, ...]]) -> bool:
    found = words.words(name)
    if not {"final", "terminal"}.isdisjoint(found):
        return not set(SPELLINGS["observations"]).isdisjoint(found)
    is_second = found[-1:] == ("2",) and found[:-1] in observed  # obs2 beside obs
    is_strong = not (words.NEXT | {"prime", "future"}).isdisjoint(found)
    return is_second or is_strong or (words.is_future(name) and words.present(name) in observed)


def _second_readings(columns: Columns, roles: Roles, keys: Keys) -> Iterator[str]:
    """Notes on observations whose names and shapes leave a second reading open."""
    for role in ("observations", "actions"):
        doubtful = [name for name in roles[role] if not words.NEXT.isdisjoint(words.words(name))]
        if doubtful and role not in keys:
            yield (
                f"The {role} include {listing(doubtful)}. If that is known only after the step, "
                f"list the other columns in keys={{{role!r}: [...]}}."
            )
    names = list(roles["observations"])
    shapes = [columns[name].shape for name in names]
    is_pair = len(names) == 2 and shapes[0] == shapes[1] and columns[names[0]].width > 1
    is_guess = not ("observations" in keys or any(roles["observations"].values()))
    if is_pair and is_guess and "next_observations" not in roles:
        yield (
            f"{names[0]!r} and {names[1]!r} were joined into one observation. If the second is the "
            f"next one, pass keys={{'observations': {names[0]!r}, 'next_observations': "
            f"{names[1]!r}}}."
        )
    actions = columns[next(iter(roles["actions"]))].shape
    is_bare = roles.keys() <= set(VECTORS)
    if is_bare and len(shapes[0]) > 2 and shapes[0][1:2] == actions[1:] != (1,):
        yield (
            f"{names[0]!r} has shape {shapes[0]} and was read as one matrix a step. If episodes or "
            "environments are stacked in it, pass time_axis."
        )


def note_unused(
    columns: Columns, roles: Roles, keys: Keys, used: Collection[str], table: bool
) -> Iterator[str]:
    """Notes on the columns of one part that are not among `used`."""
    yield from _second_readings(columns, roles, keys)
    unused = [name for name in columns if name not in used]
    if table and unused:
        yield f"Columns that were not used: {listing(unused)}."
    if {*keys, *roles}.isdisjoint(["step", *CLOCKS]):
        for name in [name for name in unused if columns[name].dtype.kind == "M"][:1]:
            yield f"If {name!r} orders the rows or shows gaps, pass keys={{'time': {name!r}}}."

    # A choice in keys was the user's own, and `assign_roles` notes one between two spellings.
    stems = [words.plain(stem) for role in {*keys, *roles} for stem in SPELLINGS[role]]
    settled = tuple(stem for stem in stems if "next" in stem or stem.startswith("new"))
    rows = columns[next(iter(roles["actions"]))].shape[0]
    suspects = [
        name
        for name in unused
        if words.plain(name) not in stems
        and not ("next_observations" in keys and words.plain(name).startswith(settled))
        and columns[name].shape[:1] in ((rows,), (rows + 1,), (0,))
    ]
    observed = {words.present(name) for name in roles["observations"]}
    if futures := [name for name in suspects if _is_outcome(name, observed)]:
        yield (
            f"Columns that look like the next step's values and were not used: {listing(futures)}. "
            "If they are the next observation, list them in keys={'next_observations': [...]}."
        )
    endings = [n for n in suspects if words.is_ending(n) and columns[n].width == 1]
    if endings := [name for name in endings if name not in futures]:
        yield (
            f"Columns that look like the end of an episode and were not used: {listing(endings)}. "
            "Name one in keys as 'terminals' if no reward can follow it, as 'timeouts' if it cuts "
            "an episode off, as 'masks' if it is 0 on terminal steps, or as 'written' if it is 0 "
            "on padding."
        )
