"""Uses streams, consumers, a key-value bucket and an object store through nats-py."""

import asyncio
import contextlib
import sys

import nats
from nats.js import JetStreamContext, api, errors

TIMEOUT = 60


async def pull(js: JetStreamContext) -> None:
    await js.add_stream(name="orders", subjects=["orders.*"])
    acks = [await js.publish("orders.new", b"1", headers={"Nats-Msg-Id": "1"}) for _ in range(2)]
    assert [(ack.seq, bool(ack.duplicate)) for ack in acks] == [(1, False), (1, True)]

    worker = await js.pull_subscribe("orders.*", "worker")
    [first] = await worker.fetch(timeout=TIMEOUT)
    await first.nak()
    [redelivered] = await worker.fetch(timeout=TIMEOUT)
    assert (redelivered.data, redelivered.metadata.num_delivered) == (b"1", 2)
    await redelivered.ack_sync(timeout=TIMEOUT)
    assert (await worker.consumer_info()).num_ack_pending == 0


async def push(js: JetStreamContext) -> None:
    await js.add_stream(name="events", storage=api.StorageType.MEMORY)
    ordered = await js.subscribe("events", ordered_consumer=True)
    for number in range(100):
        await js.publish("events", b"%d" % number)
    assert [int((await ordered.next_msg(TIMEOUT)).data) for _ in range(100)] == [*range(100)]


async def key_value(js: JetStreamContext) -> None:
    bucket = await js.create_key_value(bucket="settings", history=5)
    revision = await bucket.create("colour", b"red")
    await bucket.update("colour", b"blue", last=revision)
    with contextlib.suppress(errors.KeyWrongLastSequenceError):
        await bucket.update("colour", b"green", last=revision)
    assert [entry.value for entry in await bucket.history("colour")] == [b"red", b"blue"]
    assert await bucket.keys() == ["colour"]


async def objects(js: JetStreamContext) -> None:
    bucket = await js.create_object_store("files")
    contents = bytes(range(256)) * 4096
    await bucket.put("large", contents)
    assert (await bucket.get("large")).data == contents


async def main(url: str) -> None:
    async with await nats.connect(url, connect_timeout=TIMEOUT) as client:
        for scenario in (pull, push, key_value, objects):
            await scenario(client.jetstream(timeout=TIMEOUT))


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1]))
