"""The docs' table of config fields, from the settings that the package declares."""

from cds_jax.config.schema import all_settings
from cds_jax.config.settings import POSITIVE, Setting


def _limits(own: Setting) -> str:
    """The type where the default does not show it, and any bounds but the usual ones."""
    parts = [own.kind.__name__] if (own.chosen or own.default is None) and not own.choices else []
    parts += own.choices
    if own.kind in (int, float, tuple) and own.bounds != POSITIVE:
        parts.append(own.bounds.wanted if own.bounds else "unbounded")
    return f" *({', '.join(parts)})*" if parts else ""


def settings() -> str:
    sections: dict[str, list[str]] = {}
    for field, own in all_settings().items():
        default = "[auto](defaults.md)" if own.chosen else f"`{own.default!r}`"
        line = f"| `{field}` = {default} | {own.meaning}{_limits(own)} |\n"
        sections.setdefault(field.rpartition(".")[0] or "The run", []).append(line)
    header = "| field and default | meaning |\n|---|---|\n"
    return "\n".join(f"## {name}\n\n{header}{''.join(lines)}" for name, lines in sections.items())
