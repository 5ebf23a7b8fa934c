//! The server as a process.

use futures_lite::StreamExt;
use natsd_e2e::{Target, on_every_server};

on_every_server!(a_real_client_subscribes_again_after_a_restart);

async fn a_real_client_subscribes_again_after_a_restart(target: Target) {
    let mut server = target.start();
    let client = async_nats::connect(server.url()).await.unwrap();
    let mut requests = client.subscribe("help").await.unwrap();
    server.restart();

    let mut asker = server.client();
    tokio::spawn(async move {
        while let Some(request) = requests.next().await {
            client.publish(request.reply.unwrap(), "here".into()).await.unwrap();
        }
    });
    natsd_e2e::eventually("the responder is back", || asker.request("help", "").text() == "here");
}
