"""Stand-ins for other people's command-line programs."""

import textwrap


def write_programs(folder, **scripts):
    folder.mkdir(parents=True, exist_ok=True)
    for name, script in scripts.items():
        (folder / name).write_text(f"#!/usr/bin/env bash\nset -eu\n{textwrap.dedent(script)}\n")
        (folder / name).chmod(0o755)
