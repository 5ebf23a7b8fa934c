//! An OCSP responder whose answers a test sets, and the certificates that name it.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use data_encoding::BASE64;
use jiff::{SignedDuration, Timestamp};
use natsd_e2e::pki::rcgen::{
    CertificateParams, CustomExtension, KeyPair, PKCS_ECDSA_P256_SHA256, SigningKey,
};
use natsd_e2e::pki::rustls::pki_types::CertificateDer;
use natsd_e2e::pki::rustls::pki_types::pem::PemObject;
use natsd_e2e::pki::{Authority, Identity, cert_params};
use yasna::models::{ObjectIdentifier, TaggedDerValue};
use yasna::{PCBit, Tag};

const SEQUENCE: u8 = 0x30;

pub(crate) const GOOD: &[u8] = b"\x80\0";
pub(crate) const REVOKED: &[u8] = b"\xa1\x11\x18\x0f20200101000000Z";
pub(crate) const UNKNOWN: &[u8] = b"\x82\0";

/// Turns a request into a response.
type Program = Arc<dyn Fn(&[u8]) -> Vec<u8> + Send + Sync>;

/// What the responder does when it is asked about one certificate.
#[derive(Clone)]
pub(crate) enum Answer {
    Signed(Signed),
    /// A complete HTTP response.
    Http(String),
    /// Sends the request on to this responder.
    Redirect(String),
    /// Keeps the connection open, and sends nothing.
    Silent,
    Program(Program),
}

#[derive(Clone)]
pub(crate) struct Signed {
    pub(crate) status: &'static [u8],
    /// `thisUpdate` and `nextUpdate`, in seconds from now.
    pub(crate) period: (i64, Option<i64>),
    /// The key in PEM, and any certificate to attach.
    pub(crate) signer: Identity,
    /// Whether the response is about another serial number.
    pub(crate) is_misdirected: bool,
}

impl Signed {
    pub(crate) fn by(authority: &Authority, status: &'static [u8]) -> Self {
        let signer = Identity { cert: String::new(), key: authority.key().serialize_pem() };
        Self { status, period: (-60, Some(3600)), signer, is_misdirected: false }
    }

    fn encode(&self, id: &[u8]) -> Vec<u8> {
        let time = |seconds| {
            let date = Timestamp::now() + SignedDuration::from_secs(seconds);
            field(0x18, &[date.strftime("%Y%m%d%H%M%SZ").to_string().as_bytes()])
        };
        let mut id = id.to_vec();
        *id.last_mut().unwrap() ^= u8::from(self.is_misdirected);
        let next = self.period.1.map(|end| field(0xa0, &[&time(end)])).unwrap_or_default();
        let single = field(SEQUENCE, &[&id, self.status, &time(self.period.0), &next]);
        let responder = field(0xa2, &[&field(0x04, &[&[0; 20]])]);
        let data = field(SEQUENCE, &[&responder, &time(0), &field(SEQUENCE, &[&single])]);
        let key = KeyPair::from_pem(&self.signer.key).unwrap();
        let hash = if key.algorithm() == &PKCS_ECDSA_P256_SHA256 { 2 } else { 3 };
        let attached = CertificateDer::from_pem_slice(self.signer.cert.as_bytes());
        let attached = attached.map(|der| field(0xa0, &[&field(SEQUENCE, &[&der])]));
        let algorithm = field(SEQUENCE, &[&oid(&[1, 2, 840, 10045, 4, 3, hash])]);
        let signature = field(0x03, &[&[0], &key.sign(&data).unwrap()]);
        let basic =
            field(SEQUENCE, &[&data, &algorithm, &signature, &attached.unwrap_or_default()]);
        let kind = oid(&[1, 3, 6, 1, 5, 5, 7, 48, 1, 1]);
        let typed = field(SEQUENCE, &[&kind, &field(0x04, &[&basic])]);
        field(SEQUENCE, &[b"\x0a\x01\0", &field(0xa0, &[&typed])])
    }
}

impl From<Signed> for Answer {
    fn from(signed: Signed) -> Self {
        Self::Signed(signed)
    }
}

pub(crate) fn unavailable() -> Answer {
    Answer::Http("HTTP/1.1 503 Unavailable\r\nContent-Length: 0\r\n\r\n".into())
}

#[derive(Default)]
struct State {
    /// By serial number. A certificate with no answer gets the status 503.
    answers: HashMap<u8, Answer>,
    /// The method and the serial number of each request.
    requests: Vec<(String, u8)>,
    refuses_post: bool,
    is_stopped: bool,
}

pub(crate) struct Responder {
    address: SocketAddr,
    state: Arc<Mutex<State>>,
}

impl Responder {
    pub(crate) fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let responder = Self { address: listener.local_addr().unwrap(), state: Arc::default() };
        let state = responder.state.clone();
        thread::spawn(move || {
            for stream in listener.incoming().take_while(|_| !state.lock().unwrap().is_stopped) {
                let state = state.clone();
                thread::spawn(move || serve(stream.ok()?, &state));
            }
        });
        responder
    }

    pub(crate) fn url(&self) -> String {
        format!("http://{}/", self.address)
    }

    /// The parameters of a certificate for `localhost` that names this responder. `serial` is from
    /// 1 to 127.
    pub(crate) fn params(&self, serial: u8) -> CertificateParams {
        let mut params = cert_params(&format!("number {serial}"), &["localhost", "127.0.0.1"]);
        params.serial_number = Some(u64::from(serial).into());
        let url = field(0x86, &[self.url().as_bytes()]);
        let access = field(SEQUENCE, &[&oid(&[1, 3, 6, 1, 5, 5, 7, 48, 1]), &url]);
        let list = field(SEQUENCE, &[&access]);
        params
            .custom_extensions
            .push(CustomExtension::from_oid_content(&[1, 3, 6, 1, 5, 5, 7, 1, 1], list));
        params
    }

    /// Issues a certificate that names this responder, and gives it `status`.
    pub(crate) fn issue(
        &self,
        authority: &Authority,
        serial: u8,
        status: &'static [u8],
    ) -> Identity {
        self.set(serial, Signed::by(authority, status));
        authority.issue(&self.params(serial))
    }

    pub(crate) fn set(&self, serial: u8, answer: impl Into<Answer>) {
        self.state.lock().unwrap().answers.insert(serial, answer.into());
    }

    pub(crate) fn refuse_post(&self) {
        self.state.lock().unwrap().refuses_post = true;
    }

    /// The methods of the requests about one certificate so far.
    pub(crate) fn requests(&self, serial: u8) -> Vec<String> {
        let state = self.state.lock().unwrap();
        state.requests.iter().filter(|it| it.1 == serial).map(|it| it.0.clone()).collect()
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        self.state.lock().unwrap().is_stopped = true;
        let _ = TcpStream::connect(self.address);
    }
}

pub(crate) fn must_staple(mut params: CertificateParams) -> CertificateParams {
    let features = b"\x30\x03\x02\x01\x05".into();
    params
        .custom_extensions
        .push(CustomExtension::from_oid_content(&[1, 3, 6, 1, 5, 5, 7, 1, 24], features));
    params
}

fn serve(mut stream: TcpStream, state: &Mutex<State>) -> Option<()> {
    let (method, request) = read_request(&stream)?;
    // The CertID is inside four sequences, each with a header of two bytes, and ends in the serial.
    let (id, serial) = (request.get(8..)?, *request.last()?);
    let answer = {
        let mut state = state.lock().unwrap();
        let is_refused = state.refuses_post && method == "POST";
        state.requests.push((method, serial));
        state.answers.get(&serial).filter(|_| !is_refused).cloned().unwrap_or_else(unavailable)
    };
    let body = match answer {
        Answer::Signed(signed) => signed.encode(id),
        Answer::Program(program) => program(&request),
        Answer::Http(response) => return stream.write_all(response.as_bytes()).ok(),
        Answer::Redirect(url) => {
            let path = BASE64.encode(&request);
            return write!(stream, "HTTP/1.1 302 Found\r\nLocation: {url}{path}\r\n\r\n").ok();
        }
        Answer::Silent => return stream.read(&mut [0]).ok().map(drop),
    };
    let head = format!(
        "HTTP/1.1 200 OK\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n{:x}\r\n",
        body.len()
    );
    stream.write_all(&[head.as_bytes(), &body, b"\r\n0\r\n\r\n"].concat()).ok()
}

fn read_request(stream: &TcpStream) -> Option<(String, Vec<u8>)> {
    let mut reader = BufReader::new(stream);
    let lines = reader.by_ref().lines().map_while(Result::ok);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    let (method, rest) = head.first()?.split_once(" /")?;
    if method == "GET" {
        let path = rest.split(' ').next()?;
        let text = path.replace("%2B", "+").replace("%2F", "/").replace("%3D", "=");
        return Some((method.into(), BASE64.decode(text.as_bytes()).ok()?));
    }
    let len = head.iter().find_map(|line| line.strip_prefix("Content-Length: "))?;
    let mut body = vec![0; len.parse().ok()?];
    reader.read_exact(&mut body).ok()?;
    Some((method.into(), body))
}

/// Encodes a field of DER. `tag` is its first byte.
fn field(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let (number, is_context) = (u64::from(tag & 0x1f), tag & 0x80 != 0);
    let universal = Tag { tag_class: yasna::TagClass::Universal, tag_number: number };
    let form = if tag & 0x20 == 0 { PCBit::Primitive } else { PCBit::Constructed };
    let tag = if is_context { Tag::context(number) } else { universal };
    let value = TaggedDerValue::from_tag_pc_and_bytes(tag, form, parts.concat());
    yasna::construct_der(|writer| writer.write_tagged_der(&value))
}

fn oid(arcs: &[u64]) -> Vec<u8> {
    yasna::construct_der(|writer| writer.write_oid(&ObjectIdentifier::from_slice(arcs)))
}
