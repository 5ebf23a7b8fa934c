//! Starts an embedded server, and connects to it in memory.

use futures_lite::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use futures_lite::stream::StreamExt;
use nats_runtime_tokio::{Options, Server, Tokio};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let server = Server::start(Tokio::current(), Options::isolated())?;
    println!("other clients can connect to {}", server.url());

    let mut client = server.connect_in_memory();
    client
        .write_all(b"CONNECT {\"verbose\":false}\r\nSUB greet 1\r\nPUB greet 5\r\nhello\r\n")
        .await?;
    let mut lines = BufReader::new(client).lines().take(3);
    while let Some(line) = lines.try_next().await? {
        println!("{line}");
    }

    server.shutdown().await;
    Ok(())
}
