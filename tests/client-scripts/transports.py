"""Connects nats-py to URL over TRANSPORT, and checks that its own messages arrive unchanged.

Usage: transports.py URL TRANSPORT, in a folder with ca.pem, client.pem and client.key.
"""

import asyncio
import ssl
import sys

import nats

TIMEOUT = 60


def tls_context(transport: str) -> ssl.SSLContext | None:
    if transport in ("Tcp", "Ws"):
        return None
    context = ssl.create_default_context(cafile="ca.pem")
    if transport == "TlsVerify":
        context.load_cert_chain("client.pem", "client.key")
    return context


async def main(url: str, transport: str) -> None:
    client = await nats.connect(
        url,
        tls=tls_context(transport),
        tls_handshake_first=transport == "TlsFirst",
        allow_reconnect=False,
        connect_timeout=TIMEOUT,
    )
    subscription = await client.subscribe("echo")
    for repeats in (0, 1, 50_000):
        payload = b"0123456789" * repeats
        await client.publish("echo", payload, headers={"Way": transport})
        message = await subscription.next_msg(timeout=TIMEOUT)
        assert message.data == payload
        assert message.headers == {"Way": transport}
    await client.close()
    print("ok")


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
