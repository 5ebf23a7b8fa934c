"""Connects nats-py to URL in the given way, and checks that messages come back whole.

Usage: transports.py URL WAY, in a folder with ca.pem, client.pem and client.key.
"""

import asyncio
import ssl
import sys

import nats

PATIENCE = 60


def tls_context(way: str) -> ssl.SSLContext | None:
    if way in ("Tcp", "Ws"):
        return None
    context = ssl.create_default_context(cafile="ca.pem")
    if way == "TlsVerify":
        context.load_cert_chain("client.pem", "client.key")
    return context


async def main(url: str, way: str) -> None:
    client = await nats.connect(
        url,
        tls=tls_context(way),
        tls_handshake_first=way == "TlsFirst",
        allow_reconnect=False,
        connect_timeout=PATIENCE,
    )
    subscription = await client.subscribe("echo")
    for repeats in (0, 1, 50_000):
        payload = b"0123456789" * repeats
        await client.publish("echo", payload, headers={"Way": way})
        message = await subscription.next_msg(timeout=PATIENCE)
        assert message.data == payload
        assert message.headers == {"Way": way}
    await client.close()
    print("ok")


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
