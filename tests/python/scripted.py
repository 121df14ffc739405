"""A gRPC server that plays the sidecar: the test says what it sends, and sees what it is sent."""

import asyncio

import grpc
from frappe_sdk import Cursor, Options, Replica
from frappe_sdk import _log_pb2 as pb
from grpc import aio

from harness import PATIENCE, within


def at(position):
    return Cursor(1, position, 7)


def cursor(position):
    return pb.Cursor(**at(position)._asdict())


def apply(position, *commands, **fields):
    return pb.Step(apply=pb.Apply(cursor=cursor(position), commands=commands, **fields))


def step(kind, **fields):
    return pb.Step(**{kind: fields})


class Stream:
    """The sidecar's end of one `Attach`."""

    def __init__(self):
        self.requests, self.responses = asyncio.Queue(), asyncio.Queue()
        self.first = None

    def send(self, *steps):
        self.responses.put_nowait(pb.AttachResponse(steps=steps))

    def end(self, reason=None, message="broken"):
        self.responses.put_nowait((reason, message))

    async def next_with(self, part):
        """Skips the requests that lack this part."""
        while True:
            request = await within(self.requests.get())
            if any(field.name == part for field, _ in request.ListFields()):
                return request

    async def carry_out(self, *steps):
        """Returns the app's progress after these steps."""
        self.send(*steps, step("report", id=99))
        while (progress := (await self.next_with("progress")).progress).report != 99:
            pass
        return progress


class ScriptedSidecar:
    def __init__(self, path):
        self.endpoint = f"unix:{path}"
        # What each call of `LoadSnapshot` gets: a position, the length that is announced, and the data.
        self.downloads = []
        self.ends_on_detach = True
        self._streams = asyncio.Queue()

    async def serve(self, has_attach=True):
        encode = {"response_serializer": lambda message: message.SerializeToString()}
        methods = {"LoadSnapshot": grpc.unary_stream_rpc_method_handler(self._load, **encode)}
        if has_attach:
            methods["Attach"] = grpc.stream_stream_rpc_method_handler(
                self._attach, pb.AttachRequest.FromString, **encode
            )
        self.server = aio.server(handlers=[grpc.method_handlers_generic_handler("frappe.v1.Log", methods)])
        self.server.add_insecure_port(self.endpoint)
        await self.server.start()

    async def accept(self):
        return await within(self._streams.get())

    def begin(self, state, **options):
        options = Options(**{"endpoint": self.endpoint, "timeout": PATIENCE} | options)
        return asyncio.create_task(Replica.start(state, options))

    async def _attach(self, requests, context):
        stream = Stream()

        async def read():
            async for request in requests:
                stream.requests.put_nowait(request)
                if stream.first is None:
                    stream.first = request
                    self._streams.put_nowait(stream)
                if request.detach and self.ends_on_detach:
                    stream.responses.put_nowait(None)

        reading = asyncio.create_task(read())
        try:
            while isinstance(response := await stream.responses.get(), pb.AttachResponse):
                await context.write(response)
            if response:
                await _abort(context, *response)
        finally:
            reading.cancel()
            await asyncio.gather(reading, return_exceptions=True)

    async def _load(self, _request, context):
        if not self.downloads:
            await _abort(context, "REASON_NO_SNAPSHOT", "there is none")
        position, length, data = self.downloads.pop(0)
        snapshot = pb.Snapshot(cursor=cursor(position), length=length)
        await context.write(pb.LoadSnapshotResponse(snapshot=snapshot))
        await context.write(pb.LoadSnapshotResponse(data=data))


async def _abort(context, reason, message):
    trailers = (("frappe-reason", reason), ("frappe-outcome", "OUTCOME_NOT_COMMITTED")) if reason else ()
    await context.abort(grpc.StatusCode.FAILED_PRECONDITION, message, trailers)
