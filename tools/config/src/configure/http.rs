//! As much HTTP as one browser needs: a request to a connection, with limits on size and time.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::TcpStream,
    time::Duration,
};

const LARGEST_HEAD: u64 = 64 << 10;
/// Room for the largest ACRN file, whose bytes travel as JSON text.
const LARGEST_BODY: u64 = 48 << 20;
const SOCKET_TIMEOUT: Duration = Duration::from_secs(20);
/// The page runs nothing but its own files, and no other page can embed or read it.
const POLICY: &str = "Content-Security-Policy: default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'\r\n\
    Cross-Origin-Resource-Policy: same-origin\r\n\
    Referrer-Policy: same-origin\r\n\
    X-Content-Type-Options: nosniff\r\n\
    Cache-Control: no-store\r\n\
    Connection: close";

pub struct Request<'a> {
    pub method: String,
    pub target: String,
    headers: Vec<(String, String)>,
    reader: BufReader<&'a TcpStream>,
}

pub struct Response {
    pub status: &'static str,
    pub media_type: &'static str,
    pub body: String,
}

impl<'a> Request<'a> {
    /// Reads up to the body, which is left unread until the request is trusted.
    pub fn read(stream: &'a TcpStream) -> io::Result<Self> {
        stream.set_read_timeout(Some(SOCKET_TIMEOUT))?;
        stream.set_write_timeout(Some(SOCKET_TIMEOUT))?;
        let mut reader = BufReader::new(stream);
        let (mut head, mut limited) = (Vec::new(), (&mut reader).take(LARGEST_HEAD));
        while limited.read_until(b'\n', &mut head)? > "\r\n".len() {}
        let mut headers = [httparse::EMPTY_HEADER; 100];
        let mut parsed = httparse::Request::new(&mut headers);
        if parsed.parse(&head).map_err(io::Error::other)?.is_partial() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let own = |header: &httparse::Header| {
            (header.name.to_ascii_lowercase(), String::from_utf8_lossy(header.value).into())
        };
        Ok(Self {
            method: parsed.method.unwrap_or_default().into(),
            target: parsed.path.unwrap_or_default().into(),
            headers: parsed.headers.iter().map(own).collect(),
            reader,
        })
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    /// `None` if it is too large, or does not arrive.
    pub fn body(self) -> Option<Vec<u8>> {
        let length =
            self.header("content-length")?.parse().ok().filter(|&length| length <= LARGEST_BODY)?;
        let mut body = Vec::new();
        self.reader.take(length).read_to_end(&mut body).ok().map(|_| body)
    }
}

impl Response {
    pub fn ok(media_type: &'static str, body: impl Into<String>) -> Self {
        Self { status: "200 OK", media_type, body: body.into() }
    }

    pub fn refusal(status: &'static str, reason: impl Into<String>) -> Self {
        Self { status, media_type: "text/plain", body: reason.into() }
    }

    pub fn send(&self, mut stream: &TcpStream) -> io::Result<()> {
        let Self { status, media_type, body } = self;
        let head = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {media_type}; charset=utf-8\r\nContent-Length: {}\r\n{POLICY}\r\n\r\n",
            body.len()
        );
        stream.write_all((head + body).as_bytes())
    }
}
