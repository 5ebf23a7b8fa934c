//! `Server::report`.

use std::net::TcpStream;

use nats_runtime_tokio::ReportError;
use natsd_e2e::{HttpResponse, Options, field_differences, rust_client};

use crate::{report, start, stream, with_jetstream};

#[tokio::test]
async fn reports_need_no_monitoring_port_and_take_parameters() {
    let server = start(with_jetstream());
    let client = rust_client::connect(server.url()).await;
    let _subscriber = client.subscribe("a.b").await.unwrap();
    async_nats::jetstream::new(client).create_stream(stream()).await.unwrap();

    let connz = report(&server, "/connz?subs=true&acc=%24G").await;
    let subjects = connz["connections"][0]["subscriptions_list"].as_array().unwrap();
    assert!(subjects.contains(&"a.b".into()), "{connz}");
    let jsz = report(&server, "/jsz?streams=true").await;
    assert_eq!(jsz["account_details"][0]["stream_detail"][0]["name"], "S");
    assert_eq!(report(&server, "/healthz").await["status"], "ok");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn reports_have_the_fields_of_their_pages() {
    let mut options = with_jetstream();
    options.monitoring.http_port = Some(0);
    let server = start(options);
    let url = server.monitoring_url().unwrap();
    for page in
        ["varz", "connz", "subsz", "accountz", "accstatz", "routez", "leafz", "gatewayz", "jsz"]
    {
        let socket = TcpStream::connect(&url["http://".len()..]).unwrap();
        let request = format!("GET /{page} HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n");
        let served = HttpResponse::exchange(socket, request).json();
        let built = report(&server, &format!("/{page}")).await;
        assert_eq!(field_differences(&served, &built), [""; 0], "{page}");
    }
}

#[tokio::test]
async fn bad_path_bad_parameter_and_stopped_server_are_errors() {
    let server = start(Options::isolated());
    let error = async |path| server.report(path).await.unwrap_err();
    assert!(
        matches!(error("varz?a=b").await, ReportError::NotFound { path, .. } if path == "varz")
    );
    assert!(error("/connz?limit=many").await.to_string().contains("'limit'"));
    assert_eq!(error("/accountz?acc=X").await.to_string(), "Account X does not exist");
    server.shutdown().await;
    assert_eq!(error("/varz").await, ReportError::Stopped);
}
