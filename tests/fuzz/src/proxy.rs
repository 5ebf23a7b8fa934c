//! Arbitrary bytes where a PROXY header may stand.

use std::net::{IpAddr, SocketAddr};

use nats_runtime_common::parts::{ProxyHeader, parse_proxy_header as parse};

/// The most that the parser may need before it decides.
const MAX_UNDECIDED: usize = 107;

/// The parser decides within its limit, and more input never changes its decision. Gives the client
/// that the header names, which reads the same from a header of either version.
pub fn check(input: &[u8]) -> Option<SocketAddr> {
    let whole = parse(input);
    let mut is_decided = false;
    for cut in 0..=input.len().min(MAX_UNDECIDED) {
        let early = parse(&input[..cut]);
        match early {
            None => assert!(!is_decided && cut < MAX_UNDECIDED, "undecided after {cut} bytes"),
            Some(_) => assert_eq!(early, whole, "after {cut} bytes"),
        }
        is_decided = early.is_some();
    }
    let ProxyHeader { len, source } = whole?.ok()?;
    assert!(len <= 16 + usize::from(u16::MAX));
    if let Some(header) = input.get(..len).filter(|header| !header.is_empty()) {
        assert_eq!(parse(header), Some(Ok(ProxyHeader { len, source })), "with nothing after it");
    }
    for header in encodings(source?) {
        assert_eq!(parse(&header), Some(Ok(ProxyHeader { len: header.len(), source })));
    }
    source
}

/// A header of each version, for a client that connects to its own address.
fn encodings(source: SocketAddr) -> [Vec<u8>; 2] {
    let (ip, port) = (source.ip(), source.port());
    let (name, family, octets) = match ip {
        IpAddr::V4(ip) => ("TCP4", 0x11, ip.octets().to_vec()),
        IpAddr::V6(ip) => ("TCP6", 0x21, ip.octets().to_vec()),
    };
    let body = [&octets[..], &octets, &port.to_be_bytes(), &[0, 1]].concat();
    let head = [0x21, family, 0, body.len() as u8];
    [
        format!("PROXY {name} {ip} {ip} {port} 1\r\n").into_bytes(),
        [&b"\r\n\r\n\0\r\nQUIT\n"[..], &head, &body].concat(),
    ]
}
