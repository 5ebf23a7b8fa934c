use natsd_e2e::pki::{self, Authority, TLS_FILES, secure};
use natsd_e2e::{Client, Page, Target, on_every_server};

on_every_server!(https_needs_no_client_certificate_and_shows_those_of_clients);

fn https_needs_no_client_certificate_and_shows_those_of_clients(target: Target) {
    let authority = Authority::default();
    let config = format!("https: '127.0.0.1:-1', tls {{ {TLS_FILES}, verify: true, timeout: 60 }}");
    let server = authority.equip(target.config(config)).start();
    let get = |path: &str| {
        let stream = secure(server.dial_monitor(), authority.client(None), "localhost").unwrap();
        Page::exchange(stream, format!("GET {path} HTTP/1.0\r\n\r\n")).json()
    };
    let mut client = server.dial();
    client.info();
    let identity = authority.issue(&pki::named("ann", &[]));
    let stream = secure(client.into_stream(), authority.client(Some(&identity)), "localhost");
    let mut client = Client::over(stream.unwrap());
    client.send("CONNECT {\"verbose\":false}\r\n");
    client.barrier();

    let varz = get("/varz");
    assert!(varz["http_port"] == 0 && varz["https_port"] != 0);
    assert_eq!(["tls_required", "tls_verify"].map(|field| &varz[field]), [true, true]);
    let shown = get("/connz?auth=1")["connections"][0].take();
    assert_eq!(shown["tls_version"], "1.3");
    assert!(shown["tls_cipher_suite"].to_string().starts_with("\"TLS_"));
    assert_eq!(shown["tls_peer_certs"][0]["subject"], "CN=ann");
    assert!(get("/connz")["connections"][0]["tls_peer_certs"].is_null());
}
