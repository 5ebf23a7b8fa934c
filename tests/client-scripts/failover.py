"""Runs jobs and takes locks through nats-py, with one client on each member of a cluster.

Each line on standard input is answered with "progress" once more jobs are done. At the end of the
input, the script checks that each job was stored once and done, and each lock won once.
"""

import asyncio
import contextlib
import itertools
import sys
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TypeVar

import nats
from nats.js import JetStreamContext, api, errors

TIMEOUT = 60
ATTEMPT_TIMEOUT = 1
FAILURES = (nats.errors.Error, asyncio.TimeoutError)

T = TypeVar("T")


async def retry(attempt: Callable[[], Awaitable[T]]) -> T:
    async with asyncio.timeout(TIMEOUT):
        while True:
            with contextlib.suppress(*FAILURES):
                return await attempt()
            await asyncio.sleep(0.02)


async def wait_until(condition: Callable[[], bool]) -> None:
    async with asyncio.timeout(TIMEOUT):
        while not condition():
            await asyncio.sleep(0.01)


class Traffic:
    def __init__(self) -> None:
        self.stored: dict[int, bytes] = {}
        self.done: dict[int, bytes] = {}
        self.winners: dict[str, bytes] = {}
        self.stopping = False

    async def produce(self, js: JetStreamContext, name: bytes) -> None:
        locks = await retry(partial(js.key_value, "locks"))

        async def lock(key: str) -> bool:
            with contextlib.suppress(errors.KeyWrongLastSequenceError):
                await locks.create(key, name)
                return True
            return False

        for number in itertools.takewhile(lambda _: not self.stopping, itertools.count()):
            job = b"%s-%d" % (name, number)
            headers = {"Nats-Msg-Id": job.decode()}
            ack = await retry(partial(js.publish, "jobs", job, headers=headers))
            assert self.stored.setdefault(ack.seq, job) == job, f"{ack.seq} was given twice"
            key = str(number)
            if await retry(partial(lock, key)):
                assert self.winners.setdefault(key, name) == name, f"lock {key} was won twice"
            await asyncio.sleep(0.02)

    async def work(self, js: JetStreamContext) -> None:
        jobs = await retry(partial(js.pull_subscribe_bind, "worker", "JOBS"))
        while True:
            with contextlib.suppress(*FAILURES):
                for job in await jobs.fetch(timeout=ATTEMPT_TIMEOUT):
                    assert self.done.setdefault(job.metadata.sequence.stream, job.data) == job.data
                    await job.ack_sync(timeout=ATTEMPT_TIMEOUT)
            await asyncio.sleep(0.002)

    async def wait_for_progress(self) -> None:
        goal = max(self.stored, default=0) + 10
        await wait_until(lambda: max(self.done, default=0) >= goal)

    async def check(self, js: JetStreamContext) -> None:
        await wait_until(lambda: self.done.keys() >= self.stored.keys())
        assert self.done == self.stored
        assert sorted(self.stored) == [*range(1, len(self.stored) + 1)]
        locks = await retry(partial(js.key_value, "locks"))
        assert self.winners
        for key, winner in self.winners.items():
            assert (await retry(partial(locks.get, key))).value == winner


async def main(urls: list[str]) -> None:
    async def ignore(_: Exception) -> None:
        pass

    # After the kills, every client may be on the member that is frozen next. Pings make them leave.
    clients = [
        await nats.connect(
            url,
            reconnect_time_wait=0.05,
            max_reconnect_attempts=-1,
            ping_interval=1,
            error_cb=ignore,
        )
        for url in urls
    ]
    contexts = [client.jetstream(timeout=ATTEMPT_TIMEOUT) for client in clients]
    js, queue = contexts[0], api.RetentionPolicy.WORK_QUEUE
    await retry(
        partial(js.add_stream, name="JOBS", subjects=["jobs"], retention=queue, num_replicas=3)
    )
    await retry(partial(js.add_consumer, "JOBS", durable_name="worker", ack_wait=ATTEMPT_TIMEOUT))
    await retry(partial(js.create_key_value, bucket="locks", replicas=3))

    traffic = Traffic()
    async with asyncio.TaskGroup() as tasks:
        workers = [tasks.create_task(traffic.work(each)) for each in contexts]
        producers = [
            tasks.create_task(traffic.produce(each, b"%d" % index))
            for index, each in enumerate(contexts)
        ]
        requests = asyncio.StreamReader()
        protocol = partial(asyncio.StreamReaderProtocol, requests)
        await asyncio.get_running_loop().connect_read_pipe(protocol, sys.stdin)
        while await requests.readline():
            await traffic.wait_for_progress()
            print("progress", flush=True)
        traffic.stopping = True
        await asyncio.gather(*producers)
        await traffic.check(js)
        for worker in workers:
            worker.cancel()
    for client in clients:
        await client.close()


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1:]))
