"""Starts the `cosigma` command."""

import gc


def main() -> None:
    # Imports make a million objects that never die. Searching them for garbage costs a fifth of a short run.
    gc.set_threshold(200_000, 20, 100)
    from .cli import main as command

    try:
        command(prog_name="cosigma")
    finally:
        gc.freeze()


if __name__ == "__main__":
    main()
