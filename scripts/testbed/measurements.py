"""Measurements that are kept, so that a result script which was stopped goes on where it was."""

import json

from drcbf_gym.storage import replacing


def stored_in(folder, key, measure, *arguments):
    """What `measure(*arguments)` gives, from the file `key`.json if that has been written."""
    if not (path := folder / f"{key}.json").exists():
        content = json.dumps(measure(*arguments)).encode()
        with replacing(path) as file:
            file.write(content)
    return json.loads(path.read_bytes())
