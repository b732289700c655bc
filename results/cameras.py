"""Clones Push-T from pixels, and scores the policy as it is restored and as it is served.

taskset -c 0 python -m results.cameras NAME DATA SEED [--config.FIELD=VALUE ...]

NAME labels the row. The run is kept in runs/cameras, so the same command resumes it. Seed 0 of
"frozen" is also scored through openpi-client. A folder from lerobot_worker.py also has its frames
compared with those that LeRobot read.
"""

import os
import sys
import threading
import time
from typing import Any

import numpy as np

import cds_jax as cds
from cds_jax.config import update
from cds_jax.evaluation.rollouts import episode_seeds
from cds_jax.evaluation.server import make_server
from cds_jax.installation import commit
from results.problems import pusht_pixels
from results.store import grouped, read, replace
from results.tables import text_table


def cameras() -> str:
    def line(name: str, rows: list[dict[str, str]]) -> list[str]:
        def mean(column: str, form: str) -> str:
            values = [float(row[column]) for row in rows if row[column]]
            return format(np.mean(values), form) if values else ""

        forms = {"score": ".2f", "success": ".0%", "minutes": ".0f", "unequal_frames": ".0f"}
        seeds = ", ".join(f"{float(row['score']):.2f}" for row in rows)
        return [name, *(mean(*pair) for pair in forms.items()), seeds]

    lines = (line(*x) for x in grouped("experiment", read("cameras")).items())
    columns = "best coverage", "success", "minutes", "frames unlike LeRobot's", "by seed"
    (run,) = read("cameras", experiment="frozen", seed="0")
    return (
        f"{text_table(['Push-T from pixels', *columns], lines)}\n"
        f"Seed 0 of `frozen` scores {run['score']} in the training process and {run['served']} "
        f"through `openpi-client`, which gets {run['chunks_per_second']} chunks a second.\n"
    )


def served(policy: cds.Policy, seeds: list[int]) -> tuple[list[float], float]:
    """Each episode's score through openpi's client, and the chunks that it got in a second."""
    from openpi_client.websocket_client_policy import WebsocketClientPolicy

    scores, waits = [], []
    with make_server(policy, port=0) as server, pusht_pixels.make_env() as env:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        client: Any = WebsocketClientPolicy("127.0.0.1", server.socket.getsockname()[1])
        for seed in seeds:
            request, score, over = env.reset(seed=seed)[0] | {"seed": seed}, 0.0, False
            while not over:
                asked = time.perf_counter()
                chunk = client.infer(request)["actions"]
                waits.append(time.perf_counter() - asked)
                for action in chunk:
                    request, reward, *endings, _ = env.step(action)
                    score += float(reward)
                    if over := any(endings):
                        break
            scores.append(score)
        client._ws.close()
    return scores, 1 / float(np.mean(waits))


def unequal_frames(folder: str) -> int:
    """How many of the frames that lerobot_worker.py saved differ from ours in any pixel."""
    (camera,) = cds.load_dataset(folder, cameras=True).cameras.values()
    ours = (frame for clip in camera.clips for frame in clip.read())
    theirs = np.load(f"{folder}.npy", mmap_mode="r")
    return sum(not np.array_equal(*pair) for pair in zip(ours, theirs, strict=True))


def main(name: str, path: str, seed: str, *flags: str) -> None:
    config, workdir = cds.load_config(pusht_pixels.__file__, flags), f"runs/cameras/{name}-{seed}"
    update(config, {"seed": int(seed), "pusht.path": path})
    is_new, started = not os.path.exists(workdir), time.process_time()
    mean = cds.train(pusht_pixels.get_tasks(config), config, workdir)["mean"]
    row = {"score": f"{mean['return']:.3f}", "success": f"{mean['success']:.2f}"}
    row["minutes"] = f"{(time.process_time() - started) / 60:.1f}" if is_new else ""
    if os.path.exists(f"{path}.npy"):
        row["unequal_frames"] = str(unequal_frames(path))
    if (name, seed) == ("frozen", "0"):
        seeds = episode_seeds(config.seed, "push", config.eval.episodes)
        scores, rate = served(cds.load_policy(workdir), seeds)
        row |= {"served": f"{np.mean(scores):.3f}", "chunks_per_second": f"{rate:.0f}"}
    replace("cameras", [row | {"commit": commit()}], experiment=name, seed=seed)


if __name__ == "__main__":
    main(*sys.argv[1:])
