"""Lists the prepared data and downloads in --cache_dir, and removes them. Whatever is needed is made again.

python -m kd_incremental.caches
python -m kd_incremental.caches --remove=stale
"""

import time

from kd_incremental.cli.command import Given, command
from kd_incremental.core.console import aligned
from kd_incremental.core.errors import InputError
from kd_incremental.data.config import DataConfig
from kd_incremental.data.io.cache_folders import folders_in, stale_among


@command(__doc__, ("cache_dir", "remove"))
def main(given: Given) -> None:
    cache = DataConfig(cache_dir=given.get("cache_dir")).cache
    folders = folders_in(cache)
    groups = {**{folder.path.name: [folder] for folder in folders}, "all": folders, "stale": stale_among(folders)}
    if unknown := [name for name in given.get("remove", ()) if name not in groups]:
        raise InputError(f"--remove={unknown[0]} is not in {cache}. Give stale, all, or names that this command lists.")
    removed = {folder for name in given.get("remove", ()) for folder in groups[name]}
    rows = [["name", "source", "last used", "state", "MB"]]
    for folder in folders:
        day = time.strftime("%Y-%m-%d", time.localtime(folder.last_used))
        state = "removed" if folder in removed else "stale" if folder in groups["stale"] else ""
        rows.append([folder.path.name, folder.source or "-", day, state, f"{folder.size / 1e6:.1f}"])
        if folder in removed:
            folder.remove()
    print(aligned(rows, left=4) if folders else f"{cache} holds no caches.")


if __name__ == "__main__":
    raise SystemExit(main())
