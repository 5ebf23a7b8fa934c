//! The PROXY protocol, versions 1 and 2: a load balancer sends the client's address before the
//! client's own bytes.
//!
//! `ppp` parses the fields. It needs a complete header in canonical form, so this module finds the
//! end of the header and passes `ppp` a normalized copy.

use std::net::SocketAddr;

use ppp::{v1, v2};

const V1_SIGNATURE: &[u8] = b"PROXY ";
const V1_MAX_LINE: usize = 107;
const V2_SIGNATURE: &[u8] = v2::PROTOCOL_PREFIX;
/// The signature, the command, the address family and the two-byte length of the body.
const V2_FIXED_LEN: usize = 16;
/// Two IPv6 addresses and two ports.
const V2_MAX_ADDRESSES_LEN: usize = 36;

/// The result of looking for a PROXY header at the start of a stream.
#[derive(Debug, PartialEq, Eq)]
pub struct Header {
    /// The header's length in bytes, which may exceed the input so far. Zero if there is no header.
    pub len: usize,
    /// The client's address, if the header has one.
    pub source: Option<SocketAddr>,
}

/// Parses the header at the start of `input`. Returns `None` if more input is needed, which is
/// never the case once there are 107 bytes.
pub fn parse(input: &[u8]) -> Option<Result<Header, &'static str>> {
    if input.starts_with(V2_SIGNATURE) {
        parse_v2(input)
    } else if input.starts_with(V1_SIGNATURE) {
        parse_v1(input)
    } else if V1_SIGNATURE.starts_with(input) || V2_SIGNATURE.starts_with(input) {
        None
    } else {
        Some(Ok(Header { len: 0, source: None }))
    }
}

fn parse_v1(input: &[u8]) -> Option<Result<Header, &'static str>> {
    use v1::ParseError::*;

    let Some(end) = input.windows(2).take(V1_MAX_LINE - 1).position(|pair| pair == b"\r\n") else {
        return (input.len() >= V1_MAX_LINE).then_some(Err("v1 line too long"));
    };
    let source = match normalize_v1(&input[..end]).parse() {
        Ok(v1::Addresses::Unknown) => Ok(None),
        Ok(v1::Addresses::Tcp4(tcp)) => Ok(Some((tcp.source_address, tcp.source_port).into())),
        Ok(v1::Addresses::Tcp6(tcp)) => Ok(Some((tcp.source_address, tcp.source_port).into())),
        Err(InvalidProtocol) => Err("invalid protocol"),
        Err(InvalidSourceAddress(_) | InvalidDestinationAddress(_)) => Err("invalid address"),
        Err(InvalidSourcePort(_) | InvalidDestinationPort(_)) => Err("invalid port"),
        Err(_) => Err("invalid v1 format"),
    };
    Some(source.map(|source| Header { len: end + 2, source }))
}

/// Removes what natsd accepts and `ppp` does not: extra whitespace, leading zeros in a port, and
/// arbitrary bytes after `UNKNOWN`.
fn normalize_v1(line: &[u8]) -> String {
    let line = String::from_utf8_lossy(line);
    let trim_zeros = |field: &str| field.parse::<u16>().map_or(field.into(), |it| it.to_string());
    let mut fields: Vec<_> = line.split_ascii_whitespace().map(trim_zeros).collect();
    if fields.get(1).is_some_and(|protocol| protocol == v1::UNKNOWN) {
        fields.truncate(2);
    }
    fields.join(" ") + v1::PROTOCOL_SUFFIX
}

fn parse_v2(input: &[u8]) -> Option<Result<Header, &'static str>> {
    use v2::Addresses::{IPv4, IPv6, Unspecified};
    use v2::ParseError::{Command, InvalidAddresses, Version};
    use v2::Protocol::{self, Stream};

    let &[.., command, _, high, low] = input.first_chunk::<V2_FIXED_LEN>()?;
    let body_len = usize::from(u16::from_be_bytes([high, low]));
    let len = V2_FIXED_LEN + body_len;
    // The specification says to ignore the address family of a LOCAL header, but `ppp` checks it.
    if command == v2::Version::Two | v2::Command::Local {
        return Some(Ok(Header { len, source: None }));
    }

    // The copy omits the rest of the body, so that up to 64 KiB of TLVs need not be buffered. It is
    // padded with zeros, so that an invalid header is rejected before its body arrives.
    let kept_len = body_len.min(V2_MAX_ADDRESSES_LEN);
    let mut copy = input[..input.len().min(V2_FIXED_LEN + kept_len)].to_vec();
    let is_partial = copy.len() < V2_FIXED_LEN + kept_len;
    copy.resize(V2_FIXED_LEN + kept_len, 0);
    copy[V2_FIXED_LEN - 2..V2_FIXED_LEN].copy_from_slice(&(kept_len as u16).to_be_bytes());

    let source = match v2::Header::try_from(&copy[..]).map(|it| (it.protocol, it.addresses)) {
        Ok((Protocol::Unspecified | Stream, Unspecified)) => Ok(None),
        Ok((Stream, IPv4(_) | IPv6(_))) if is_partial => return None,
        Ok((Stream, IPv4(tcp))) => Ok(Some((tcp.source_address, tcp.source_port).into())),
        Ok((Stream, IPv6(tcp))) => Ok(Some((tcp.source_address, tcp.source_port).into())),
        Err(Version(_) | Command(_)) => Err("unknown version or command"),
        Err(InvalidAddresses(_, ..=V2_MAX_ADDRESSES_LEN)) => Err("address data too short"),
        _ => Err("only TCP is supported"),
    };
    Some(source.map(|source| Header { len, source }))
}

#[cfg(test)]
mod tests {
    use std::net::Ipv6Addr;

    use super::*;

    fn v2(command: u8, protocol: u8, body: &[u8]) -> Vec<u8> {
        [V2_SIGNATURE, &[command, protocol], &(body.len() as u16).to_be_bytes(), body].concat()
    }

    #[test]
    fn result_is_the_same_wherever_the_input_is_split() {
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
            for split in 0..header.len() {
                let early = parse(&header[..split]);
                assert!(early == expected || (early.is_none() && split < V1_MAX_LINE), "{split}");
            }
        }
    }

    #[test]
    fn input_without_a_signature_has_no_header() {
        for input in [&b"C"[..], b"PI", b"\x16", b"\r\nPING"] {
            assert_eq!(parse(input), Some(Ok(Header { len: 0, source: None })));
        }
    }

    #[test]
    fn malformed_header_is_rejected() {
        for (header, cause) in [
            (b"PROXY \r\n".to_vec(), "invalid protocol"),
            (b"PROXY TCP4 ::1 ::2 7 8\r\n".to_vec(), "invalid address"),
            (b"PROXY TCP4 192.0.2.1 192.0.2.2 7 65536\r\n".to_vec(), "invalid port"),
            (b"PROXY TCP4 192.0.2.1\r\n".to_vec(), "invalid v1 format"),
            ([V1_SIGNATURE, &[b'x'; 100], b"\r\n"].concat(), "v1 line too long"),
            (v2(0x21, 0x11, &[0; 11]), "address data too short"),
            (v2(0x21, 0x12, &[0; 12]), "only TCP is supported"),
            (v2(0x31, 0x11, &[0; 12]), "unknown version or command"),
        ] {
            assert_eq!(parse(&header), Some(Err(cause)));
        }
    }

    #[test]
    fn accepts_headers_that_ppp_alone_rejects() {
        for (header, source) in [
            (b"PROXY  TCP4\t192.0.2.1 192.0.2.2 007 00 \r\n".to_vec(), Some("192.0.2.1:7")),
            (b"PROXY UNKNOWN ::1 ::2 7 8 \xff\r\n".to_vec(), None),
            (v2(0x20, 0x11, &[]), None),
            (v2(0x20, 0xff, &[]), None),
        ] {
            let source = source.map(|source| source.parse().unwrap());
            assert_eq!(parse(&header), Some(Ok(Header { len: header.len(), source })));
        }
    }
}
