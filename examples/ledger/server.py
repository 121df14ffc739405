"""Serves a replicated ledger over HTTP. Every member takes every request."""

import argparse
import asyncio
import json
import logging
import os
import signal
from contextlib import closing, suppress
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler
from frappe_sdk import Error, Options, Replica

from ledger import VERSION, Ledger, Reply, check, error

# How long the requests in hand get to finish: well inside Kubernetes' default grace period.
STOP_SECONDS = 10


def respond(reply: Reply) -> web.Response:
    return web.json_response(text=json.dumps(reply.body) + "\n", status=reply.status)


@web.middleware
async def unavailable(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except Error as failure:
        # Whatever became of the command, the same request is safe to send again, to any member.
        return respond(error(503, f"{failure}; send the request again"))


def application(replica: Replica[Ledger]) -> web.Application:
    async def write(request: web.Request) -> web.Response:
        try:
            command = json.loads(await request.read()) | dict(request.match_info)
        except (ValueError, TypeError, RecursionError):
            return respond(error(400, "the body must be a JSON object"))
        return respond(check(command) or await replica.execute(json.dumps(command).encode()))

    async def balances(_: web.Request) -> web.Response:
        return respond(await replica.read(Ledger.balances))

    async def account(request: web.Request) -> web.Response:
        return respond(await replica.read(lambda ledger: ledger.account(request.match_info["open"])))

    async def transfer(request: web.Request) -> web.Response:
        return respond(await replica.read(lambda ledger: ledger.transfer(request.match_info["transfer"])))

    async def member(_: web.Request) -> web.Response:
        def describe(ledger: Ledger) -> Reply:
            counts = {"applies": ledger.applies, "restores": ledger.restores}
            return Reply(
                200, {"position": ledger.cursor.position, "hash": ledger.state_hash().hex()} | counts
            )

        return respond(
            await replica.read_local(describe) if replica.is_ready() else error(503, "catching up")
        )

    app = web.Application(middlewares=[unavailable], client_max_size=4096)
    app.router.add_get("/accounts", balances)
    app.router.add_get("/accounts/{open}", account)
    app.router.add_put("/accounts/{open}", write)
    app.router.add_get("/transfers/{transfer}", transfer)
    app.router.add_put("/transfers/{transfer}", write)
    app.router.add_get("/member", member)
    return app


async def serve(database: Path, host: str, port: int) -> None:
    task = asyncio.current_task()
    assert task
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
    with closing(Ledger(database)) as ledger:
        async with await Replica.start(ledger, Options(version=VERSION)) as replica:
            runner = web.AppRunner(application(replica), access_log=None, shutdown_timeout=STOP_SECONDS)
            await runner.setup()
            try:
                await web.TCPSite(runner, host, port).start()
                logging.info("caught up after %d entries; serving on %s:%d", ledger.applies, host, port)
                raise await replica.stopped()
            finally:
                await runner.cleanup()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--host", default="127.0.0.1", help="the address to listen on (127.0.0.1), or '' for all"
    )
    parser.add_argument("--port", type=int, default=os.environ.get("PORT", 8080), help="($PORT, or 8080)")
    options = parser.parse_args()
    if not (folder := os.environ.get("FRAPPE_DATA_DIR")):
        parser.error("FRAPPE_DATA_DIR is not set; run this with `frappe dev --dir DIR -- python server.py`")
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    with suppress(asyncio.CancelledError, KeyboardInterrupt):
        asyncio.run(serve(Path(folder, "ledger.db"), options.host, options.port))


if __name__ == "__main__":
    main()
