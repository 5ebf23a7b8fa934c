//! The PROXY protocol, versions 1 and 2: a load balancer names the client ahead of its bytes.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

const V1_SIGNATURE: &[u8] = b"PROXY ";
const V1_MAX_LINE: usize = 107;
const V2_SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";

/// What the start of a stream turned out to be.
#[derive(Debug, PartialEq, Eq)]
pub struct Header {
    /// How many bytes it takes, which need not all have arrived. Zero if there is no header.
    pub len: usize,
    /// The client, unless the proxy speaks for itself.
    pub source: Option<SocketAddr>,
}

/// Reads a header, or gives `None` until `input` is long enough to tell: 107 bytes at most.
pub fn parse(input: &[u8]) -> Option<Result<Header, &'static str>> {
    if let Some(rest) = input.strip_prefix(V2_SIGNATURE) {
        binary(rest)
    } else if input.starts_with(V1_SIGNATURE) {
        text(input)
    } else if V1_SIGNATURE.starts_with(input) || V2_SIGNATURE.starts_with(input) {
        None
    } else {
        Some(Ok(Header { len: 0, source: None }))
    }
}

fn text(input: &[u8]) -> Option<Result<Header, &'static str>> {
    let Some(end) = input.windows(2).take(V1_MAX_LINE - 1).position(|pair| pair == b"\r\n") else {
        return (input.len() >= V1_MAX_LINE).then_some(Err("v1 line too long"));
    };
    let line = String::from_utf8_lossy(&input[V1_SIGNATURE.len()..end]);
    let source = match line.split_ascii_whitespace().collect::<Vec<_>>()[..] {
        ["UNKNOWN", ..] => Ok(None),
        ["TCP4", ref fields @ ..] => text_source::<Ipv4Addr>(fields).map(Some),
        ["TCP6", ref fields @ ..] => text_source::<Ipv6Addr>(fields).map(Some),
        _ => Err("invalid protocol"),
    };
    Some(source.map(|source| Header { len: end + 2, source }))
}

fn text_source<A: FromStr + Into<IpAddr>>(fields: &[&str]) -> Result<SocketAddr, &'static str> {
    let [source, destination, source_port, destination_port] = fields else {
        return Err("invalid v1 format");
    };
    let endpoint = |address: &str, port: &str| -> Result<_, &'static str> {
        let address = address.parse::<A>().map_err(|_| "invalid address")?;
        Ok(SocketAddr::new(address.into(), port.parse().map_err(|_| "invalid port")?))
    };
    endpoint(destination, destination_port)?;
    endpoint(source, source_port)
}

fn binary(input: &[u8]) -> Option<Result<Header, &'static str>> {
    const LOCAL: u8 = 0x20;
    const PROXY: u8 = 0x21;
    const UNSPECIFIED: u8 = 0x00;
    const ANY_STREAM: u8 = 0x01;
    const TCP4: u8 = 0x11;
    const TCP6: u8 = 0x21;

    let (&[command, protocol, high, low], body) = input.split_first_chunk()?;
    let size = usize::from(u16::from_be_bytes([high, low]));
    let source = match (command, protocol) {
        (LOCAL, _) | (PROXY, UNSPECIFIED | ANY_STREAM) => Ok(None),
        (PROXY, TCP4) if size >= 12 => Ok(Some(binary_source::<4>(body)?)),
        (PROXY, TCP6) if size >= 36 => Ok(Some(binary_source::<16>(body)?)),
        (PROXY, TCP4 | TCP6) => Err("address data too short"),
        (PROXY, _) => Err("only TCP is supported"),
        _ => Err("unknown version or command"),
    };
    Some(source.map(|source| Header { len: V2_SIGNATURE.len() + 4 + size, source }))
}

/// The body holds both addresses, of `N` bytes each, and then both ports.
fn binary_source<const N: usize>(body: &[u8]) -> Option<SocketAddr>
where
    IpAddr: From<[u8; N]>,
{
    let address = IpAddr::from(*body.first_chunk::<N>()?);
    let port = u16::from_be_bytes(*body.get(2 * N..)?.first_chunk()?);
    Some(SocketAddr::new(address, port))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn v2(command: u8, protocol: u8, body: &[u8]) -> Vec<u8> {
        [V2_SIGNATURE, &[command, protocol], &(body.len() as u16).to_be_bytes(), body].concat()
    }

    #[test]
    fn header_gives_the_same_answer_wherever_it_is_cut() {
        let v4 = [192, 0, 2, 1, 192, 0, 2, 2, 0, 7, 0, 8];
        let v6 = [&Ipv6Addr::LOCALHOST.octets()[..], &[9; 16], &[0, 7, 0, 8]].concat();
        for (header, source) in [
            (b"PROXY TCP4 192.0.2.1 192.0.2.2 7 8\r\n".to_vec(), Some("192.0.2.1:7")),
            (b"PROXY TCP6 ::1 ::2 7 8\r\n".to_vec(), Some("[::1]:7")),
            (b"PROXY UNKNOWN anything\r\n".to_vec(), None),
            (v2(0x21, 0x11, &v4), Some("192.0.2.1:7")),
            (v2(0x21, 0x11, &[&v4[..], &[0; 300]].concat()), Some("192.0.2.1:7")),
            (v2(0x21, 0x21, &v6), Some("[::1]:7")),
            (v2(0x20, 0x11, &v4), None),
        ] {
            let source = source.map(|source| source.parse().unwrap());
            let expected = Some(Ok(Header { len: header.len(), source }));
            assert_eq!(parse(&[&header, &b"PING\r\n"[..]].concat()), expected);
            for cut in 0..header.len() {
                let early = parse(&header[..cut]);
                assert!(early == expected || (early.is_none() && cut < V1_MAX_LINE), "{cut}");
            }
        }
    }

    #[test]
    fn other_input_is_no_header() {
        for input in [&b"C"[..], b"PI", b"\x16", b"\r\nPING"] {
            assert_eq!(parse(input), Some(Ok(Header { len: 0, source: None })));
        }
    }

    #[test]
    fn malformed_header_is_refused() {
        for (header, why) in [
            (b"PROXY \r\n".to_vec(), "invalid protocol"),
            (b"PROXY TCP4 ::1 ::2 7 8\r\n".to_vec(), "invalid address"),
            (b"PROXY TCP4 192.0.2.1 192.0.2.2 7 65536\r\n".to_vec(), "invalid port"),
            (b"PROXY TCP4 192.0.2.1\r\n".to_vec(), "invalid v1 format"),
            ([V1_SIGNATURE, &[b'x'; 100], b"\r\n"].concat(), "v1 line too long"),
            (v2(0x21, 0x11, &[0; 11]), "address data too short"),
            (v2(0x21, 0x12, &[0; 12]), "only TCP is supported"),
            (v2(0x31, 0x11, &[0; 12]), "unknown version or command"),
        ] {
            assert_eq!(parse(&header), Some(Err(why)));
        }
    }
}
