"""The docs' table of config fields, from the settings that the package declares."""

from cds_jax.config.schema import all_settings


def settings() -> str:
    sections: dict[str, list[str]] = {}
    for field, own in all_settings().items():
        allowed = ", ".join(own.choices) or (own.bounds.wanted if own.bounds else "")
        kind = own.kind.__name__ + f", {allowed}" * bool(allowed)
        default = "[auto](defaults.md)" if own.chosen else f"`{own.default!r}`"
        line = f"| `{field}` = {default} | {own.meaning} *({kind})* |\n"
        sections.setdefault(field.rpartition(".")[0] or "The run", []).append(line)
    header = "| field and default | meaning |\n|---|---|\n"
    return "\n".join(f"## {name}\n\n{header}{''.join(lines)}" for name, lines in sections.items())
