"""Clones a LeRobot folder with the defaults, with its cameras and without.

taskset -c 0 python -m results.real_video FOLDER [EPISODE ...]

The episodes that are named are left out. Start with an empty cache, or encoding takes no time.
"""

import resource
import sys
import tempfile
import time

import cds_jax as cds
from cds_jax.installation import commit
from results.store import read, replace
from results.tables import text_table

COLUMNS = {
    "experiment": "the policy sees",
    "transitions": "transitions",
    "minutes": "minutes",
    "peak_gb": "peak memory, GB",
    "action_distance": "held-out action distance",
}


def real_video() -> str:
    return text_table(COLUMNS.values(), ([row[x] for x in COLUMNS] for row in read("real-video")))


def main(folder: str, *left_out: str) -> None:
    episodes = [i for i in range(cds.load_dataset(folder).num_episodes) if str(i) not in left_out]
    for name, cameras in (("the state", False), ("the state and the camera", True)):
        started = time.process_time()
        tasks = cds.load_tasks(folder, cameras=cameras, episodes=episodes)
        with tempfile.TemporaryDirectory() as workdir:
            mean = cds.train(tasks, cds.default_config(), workdir)["mean"]
            rows = sum(task.rows for task in cds.load_policy(workdir).record.tasks)
        row = {
            "transitions": f"{rows:,}",
            "minutes": f"{(time.process_time() - started) / 60:.1f}",
            "peak_gb": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f}",
            "action_distance": f"{mean['action_distance']:.4f}",
        }
        replace("real-video", [row | {"commit": commit()}], experiment=name)


if __name__ == "__main__":
    main(*sys.argv[1:])
