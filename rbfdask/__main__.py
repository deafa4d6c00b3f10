"""The command as a process of its own, which may therefore tune the garbage collector."""

import gc
import sys

# Importing and compiling make many lasting objects, which by default are searched again and again
# for cycles.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def run() -> None:
    if sys.argv[1:2] != ["serve"]:  # a server's garbage would pile up
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    from rbfdask._cli.main import main

    try:
        main(prog_name="rbfdask")
    finally:
        gc.freeze()  # or they would be searched once more, as the process ends


if __name__ == "__main__":
    run()
