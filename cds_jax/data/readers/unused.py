"""Names the columns that were left unread, above all those that may matter."""

from collections.abc import Collection, Iterator, Mapping

from cds_jax.data.readers import words
from cds_jax.data.readers.log import Columns, Keys, listing
from cds_jax.data.readers.names import SPELLINGS, Members, spelt_as


def _is_outcome(name: str, observed: Collection[tuple[str, ...]]) -> bool:
    found = words.words(name)
    if not {"final", "terminal"}.isdisjoint(found):
        return not set(SPELLINGS["observations"]).isdisjoint(found)
    is_second = found[-1:] == ("2",) and found[:-1] in observed  # obs2 beside obs
    is_strong = not (words.NEXT | {"prime", "future"}).isdisjoint(found)
    return is_second or is_strong or (words.is_future(name) and words.present(name) in observed)


def note_unused(
    columns: Columns, roles: Mapping[str, Members], keys: Keys, used: Collection[str], table: bool
) -> Iterator[str]:
    """Notes on the columns of one part that are not among `used`."""
    unused = [name for name in columns if name not in used]
    if table and unused:
        yield f"Columns that were not used: {listing(unused)}."

    # A choice in keys was the user's own, and `assign_roles` notes one between two spellings.
    settled = {name for role in {*keys, *roles} for name in spelt_as(role, list(columns), table)}
    if "terminals" in roles:
        settled |= {"discount", "discounts"}
    rows = columns[next(iter(roles["actions"]))].shape[0]
    suspects = [
        name
        for name in unused
        if name not in settled and columns[name].shape[:1] in ((rows,), (rows + 1,), (0,))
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
            "an episode off, or as 'masks' if it is 0 on terminal steps."
        )
