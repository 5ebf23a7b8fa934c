//! Fuzzes the PROXY protocol header parser.

use std::net::{IpAddr, SocketAddr};

use nats_runtime_common::parts::{ProxyHeader, parse_proxy_header as parse};

/// The parser must return a result after at most this many bytes.
const MAX_UNDECIDED: usize = 107;

/// Checks that the parser returns a result within `MAX_UNDECIDED` bytes, and that more input
/// never changes the result. Returns the header's source address, after checking that the address
/// round-trips through a v1 and a v2 header.
pub fn check(input: &[u8]) -> Option<SocketAddr> {
    let whole = parse(input);
    let mut is_decided = false;
    for prefix_len in 0..=input.len().min(MAX_UNDECIDED) {
        let prefix_result = parse(&input[..prefix_len]);
        match prefix_result {
            None => assert!(
                !is_decided && prefix_len < MAX_UNDECIDED,
                "undecided after {prefix_len} bytes"
            ),
            Some(_) => assert_eq!(prefix_result, whole, "after {prefix_len} bytes"),
        }
        is_decided = prefix_result.is_some();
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

/// A v1 and a v2 header, with the IP address of `source` as both source and destination.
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
