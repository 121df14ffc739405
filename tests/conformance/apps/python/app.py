"""The conformance app on the Python SDK. tests/conformance/README.md says what it does."""

import argparse
import asyncio
import os
import sys

from frappe_sdk import Error, Options

import lines
import on_asyncio
import on_threads


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocking", action="store_true", help="use frappe_sdk.blocking instead of asyncio")
    modes = parser.add_subparsers(dest="mode")
    modes.add_parser("bench", help="measure the commands per second").add_argument("seconds", type=float)
    arguments = parser.parse_args()
    options = Options(
        version=int(os.environ.get("CONFORMANCE_VERSION", Options.version)),
        oldest_version=int(os.environ.get("CONFORMANCE_OLDEST_VERSION", Options.oldest_version)),
        speculative=bool(os.environ.get("CONFORMANCE_SPECULATIVE")),
        timeout=float(os.environ.get("CONFORMANCE_TIMEOUT_MS", Options.timeout * 1000)) / 1000,
        hash_every=int(os.environ.get("CONFORMANCE_HASH_EVERY", Options.hash_every)),
    )
    if arguments.mode == "bench":
        if arguments.blocking:
            rate = on_threads.bench(options, arguments.seconds)
        else:
            rate = asyncio.run(on_asyncio.bench(options, arguments.seconds))
        lines.say({"commands_per_second": round(rate)})
    elif arguments.blocking:
        on_threads.serve(options)
    else:
        asyncio.run(on_asyncio.serve(options))


if __name__ == "__main__":
    try:
        main()
    except Error as error:
        sys.exit(str(error))
