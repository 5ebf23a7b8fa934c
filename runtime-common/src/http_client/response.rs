//! Reads an HTTP/1 response from a socket.

use std::io::{self, ErrorKind};

use httparse::{EMPTY_HEADER, Status};

use crate::transport::peekable::PeekableSocket;

const MAX_HEAD: usize = 64 << 10;
const MAX_HEADERS: usize = 128;
/// The most responses with a status of 1xx before the final one.
const MAX_INTERIM: usize = 5;
/// The longest line that starts a chunk.
const MAX_CHUNK_LINE: usize = 4 << 10;

#[derive(Debug)]
pub(crate) struct Response {
    pub(crate) status: u16,
    /// The text after the status code, such as `Not Found`.
    pub(crate) reason: String,
    pub(crate) body: Vec<u8>,
}

/// A response's status line and headers.
pub(crate) struct Head {
    pub(crate) status: u16,
    pub(crate) reason: String,
    headers: Vec<(String, String)>,
}

/// Reads the head of the final response, and leaves what follows it in `socket`. The caller applies
/// the timeout.
pub(crate) async fn read_head(socket: &PeekableSocket) -> io::Result<Head> {
    for _ in 0..=MAX_INTERIM {
        let (len, head) = socket.peek(|input| Head::parse(input).transpose()).await??;
        socket.skip(len).await?;
        if !(100..200).contains(&head.status) {
            return Ok(head);
        }
    }
    Err(malformed("too many interim responses"))
}

impl Head {
    /// Returns the head and its length, or `None` if it is incomplete.
    fn parse(input: &[u8]) -> io::Result<Option<(usize, Self)>> {
        let mut headers = [EMPTY_HEADER; MAX_HEADERS];
        let mut response = httparse::Response::new(&mut headers);
        let len = match response.parse(input).map_err(malformed)? {
            Status::Complete(len) => len,
            Status::Partial if input.len() < MAX_HEAD => return Ok(None),
            Status::Partial => return Err(malformed("the headers are too large")),
        };
        let headers = response.headers.iter().map(|header| {
            (header.name.to_ascii_lowercase(), String::from_utf8_lossy(header.value).into_owned())
        });
        let (status, reason) = (response.code.unwrap_or(0), response.reason.unwrap_or("").into());
        Ok(Some((len, Self { status, reason, headers: headers.collect() })))
    }

    /// The first header called `name`, which is in lower case.
    fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|header| header.0 == name).map(|(_, value)| value.trim())
    }

    /// The location to follow, if this is a redirect.
    pub(super) fn redirect(&self) -> Option<&str> {
        let is_redirect = matches!(self.status, 301..=303 | 307 | 308);
        self.header("location").filter(|location| is_redirect && !location.is_empty())
    }

    /// Reads the body that follows this head. Fails if it has more than `max` bytes.
    pub(super) async fn read_body(
        self,
        socket: &PeekableSocket,
        max: usize,
    ) -> io::Result<Response> {
        let mut body = Body { socket, bytes: Vec::new(), max };
        match (self.header("transfer-encoding"), self.header("content-length")) {
            _ if matches!(self.status, 204 | 304) => {}
            (Some(coding), _) if coding.eq_ignore_ascii_case("chunked") => {
                body.read_chunks().await?
            }
            (Some(_), _) => return Err(malformed("unsupported transfer encoding")),
            (None, Some(len)) => {
                body.read(len.parse().map_err(|_| malformed("invalid content length"))?).await?;
            }
            (None, None) => body.read_to_end().await?,
        }
        Ok(Response { status: self.status, reason: self.reason, body: body.bytes })
    }
}

struct Body<'a> {
    socket: &'a PeekableSocket,
    bytes: Vec<u8>,
    max: usize,
}

impl Body<'_> {
    async fn read(&mut self, len: u64) -> io::Result<()> {
        let len = usize::try_from(len).ok().filter(|len| *len <= self.max - self.bytes.len());
        let too_large = || io::Error::other(format!("the response exceeds {} bytes", self.max));
        let len = len.ok_or_else(too_large)?;
        self.socket.peek(|input| input.get(..len).map(|it| self.bytes.extend(it))).await?;
        self.socket.skip(len).await
    }

    /// Reads up to the last chunk. Trailers are left unread, since the connection is not reused.
    async fn read_chunks(&mut self) -> io::Result<()> {
        loop {
            let line = self.socket.peek(|input| match httparse::parse_chunk_size(input) {
                Ok(Status::Complete(line)) => Some(Ok(line)),
                Ok(Status::Partial) if input.len() < MAX_CHUNK_LINE => None,
                Ok(Status::Partial) | Err(_) => Some(Err(malformed("invalid chunk size"))),
            });
            let (line_len, size) = line.await??;
            if size == 0 {
                return Ok(());
            }
            self.socket.skip(line_len).await?;
            self.read(size).await?;
            if !self.socket.peek(|input| input.get(..2).map(|end| end == b"\r\n")).await? {
                return Err(malformed("a chunk is longer than its size"));
            }
            self.socket.skip(2).await?;
        }
    }

    async fn read_to_end(&mut self) -> io::Result<()> {
        loop {
            match self.socket.peek(|input| (!input.is_empty()).then_some(input.len())).await {
                Ok(len) => self.read(len as u64).await?,
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(()),
                Err(error) => return Err(error),
            }
        }
    }
}

fn malformed(cause: impl std::fmt::Display) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("malformed HTTP response: {cause}"))
}

#[cfg(test)]
mod tests {
    use std::io::IoSlice;
    use std::task::{Context, Poll};

    use futures_lite::future::block_on;
    use parking_lot::Mutex;

    use super::*;
    use crate::runtime::Socket;

    /// A socket that yields its input one byte at a time.
    struct SlowSocket(Mutex<std::vec::IntoIter<u8>>);

    impl Socket for SlowSocket {
        fn poll_read(&self, _: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
            Poll::Ready(Ok(self.0.lock().next().map(|byte| buffer[0] = byte).iter().len()))
        }

        fn try_write(&self, _: &[IoSlice<'_>]) -> io::Result<usize> {
            Err(ErrorKind::Unsupported.into())
        }

        fn poll_writable(&self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
            Poll::Ready(Ok(()))
        }

        fn shutdown_write(&self) {}
    }

    fn body(rest: &str) -> Result<String, String> {
        let input = format!("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\n{rest}").into_bytes();
        let socket = PeekableSocket::new(Box::new(SlowSocket(Mutex::new(input.into_iter()))));
        let response = block_on(async { read_head(&socket).await?.read_body(&socket, 5).await });
        response.map(|it| String::from_utf8(it.body).unwrap()).map_err(|error| error.to_string())
    }

    #[test]
    fn a_body_ends_by_its_length_its_last_chunk_or_the_close() {
        for rest in [
            "Content-Length: 5\r\n\r\nhello, and more",
            "Transfer-Encoding: Chunked\r\n\r\n2;x=y\r\nhe\r\n3\r\nllo\r\n0\r\n\r\n",
            "\r\nhello",
        ] {
            assert_eq!(body(rest).as_deref(), Ok("hello"), "{rest}");
        }
    }

    #[test]
    fn a_large_short_or_malformed_body_is_an_error() {
        for (rest, error) in [
            ("Content-Length: 6\r\n\r\n", "exceeds 5 bytes"),
            ("\r\nhello!", "exceeds 5 bytes"),
            ("Transfer-Encoding: chunked\r\n\r\n3\r\nhel\r\nffffffffffffffff\r\n", "exceeds 5"),
            ("Content-Length: 5\r\n\r\nhell", "end of file"),
            ("Transfer-Encoding: chunked\r\n\r\n5\r\nhello\r\n", "end of file"),
            ("Transfer-Encoding: chunked\r\n\r\n1\r\nhello\r\n", "longer than its size"),
            ("Transfer-Encoding: gzip\r\n\r\n", "unsupported transfer encoding"),
            ("Content-Length: -1\r\n\r\n", "invalid content length"),
        ] {
            assert!(body(rest).unwrap_err().contains(error), "{rest}");
        }
    }
}
