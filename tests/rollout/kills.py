"""Kills a process at a chosen point of its work, so that no test has to race it."""

import contextlib
import os
import signal

from xdef._io.stores import StoredArray


def marks(store):
    """The blocks that a store has marked as finished."""
    return {path.name for path in store.glob("unfinished/[0-9]*")}


def die_while_writing(store, finished_blocks):
    """Make the first process that writes, once that many blocks are finished, kill itself.

    Its block is then partly written and not marked. The file ``killed`` appears beside the store.
    """
    write = StoredArray.__setitem__

    def write_and_die(self, where, values):
        write(self, where, values)
        if len(marks(store)) >= finished_blocks:
            with contextlib.suppress(FileExistsError):
                store.with_name("killed").touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)

    StoredArray.__setitem__ = write_and_die
