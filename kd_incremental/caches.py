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
    stale = stale_among(folders)
    # What each value of --remove stands for.
    choices = {folder.path.name: [folder] for folder in folders} | {"all": folders, "stale": stale}
    to_remove = set()
    for name in given.get("remove", ()):
        if name not in choices:
            raise InputError(f"--remove={name} is not in {cache}. Give stale, all, or names that this command lists.")
        to_remove.update(choices[name])

    rows = [["name", "source", "last used", "state", "MB"]]
    for folder in folders:
        day = time.strftime("%Y-%m-%d", time.localtime(folder.last_used))
        if folder in to_remove:
            state = "removed"
        elif folder in stale:
            state = "stale"
        else:
            state = ""
        rows.append([folder.path.name, folder.source or "-", day, state, f"{folder.size / 1e6:.1f}"])
        if folder in to_remove:
            folder.remove()
    print(aligned(rows, left=4) if folders else f"{cache} holds no caches.")


if __name__ == "__main__":
    raise SystemExit(main())
