"""Finds D4RL's files where the `d4rl` package keeps them, or downloads them to there."""

import os
import sys
from pathlib import Path
from typing import NamedTuple

from cds_jax.errors import CdsError, choose


class Download(NamedTuple):
    url: str
    sha256: str


_ANTMAZE = "http://rail.eecs.berkeley.edu/datasets/offline_rl/ant_maze_v2/Ant_maze_"
_PLAY = "-maze_noisy_multistart_True_multigoal_False_sparse_fixed.hdf5"

DOWNLOADS = {
    "antmaze-medium-play-v2": Download(
        f"{_ANTMAZE}big{_PLAY}", "c9fec1c1daad97c71d61bd47f4ccc9f74faa855b8a2d2e8107d5378018827e5b"
    ),
    "antmaze-large-play-v2": Download(
        f"{_ANTMAZE}hardest{_PLAY}",
        "6d353df2457829925d7f9d4b0215587469908bd57478ea76f16417cfa944f471",
    ),
}


def d4rl_file(name: str) -> Path:
    """The path of a D4RL dataset whose checksum is right."""
    import pooch

    url, sha256 = choose(DOWNLOADS, name, "D4RL dataset")
    folder = Path(os.environ.get("D4RL_DATASET_DIR") or "~/.d4rl/datasets").expanduser()
    path = folder / url.rsplit("/", 1)[1]
    if path.exists():
        if pooch.file_hash(str(path)) != sha256:
            raise CdsError(
                f"{path} does not have the checksum of {name}. Delete it to download it again, "
                "or set data.path to use it as it is."
            )
        return path
    downloader = pooch.HTTPDownloader(progressbar=sys.stderr.isatty(), timeout=30)
    try:
        pooch.retrieve(url, f"sha256:{sha256}", path.name, folder, downloader=downloader)
    except (OSError, ValueError) as error:
        raise CdsError(
            f"Could not download {name} from {url}: {error}\nPut the file in {folder}, or set "
            "data.path to it, or choose data.source=generated."
        ) from error
    return path
