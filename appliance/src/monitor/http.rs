//! `--http`: one request on each connection, of bounded size and time.

use std::{
    io::{self, Read, Write},
    net::Shutdown,
    time::{Duration, Instant},
};

use socket2::Socket;

use super::{StatusCache, listeners::TIMEOUT, metrics, page};

const MAX_REQUEST: usize = 8192;

const TEXT: &str = "text/plain; charset=utf-8";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum HttpRoute {
    Page,
    Metrics,
    Health,
    Refusal(&'static str),
}

/// Where a request leads, and whether it wants a body. `None` if more of it has yet to come.
pub fn route(bytes: &[u8]) -> Option<(HttpRoute, bool)> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut request = httparse::Request::new(&mut headers);
    let route = match request.parse(bytes) {
        Ok(httparse::Status::Partial) if bytes.len() < MAX_REQUEST => return None,
        Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
            HttpRoute::Refusal("431 Request Header Fields Too Large")
        }
        Err(_) => HttpRoute::Refusal("400 Bad Request"),
        Ok(_) if !matches!(request.method, Some("GET" | "HEAD")) => {
            HttpRoute::Refusal("405 Method Not Allowed")
        }
        Ok(_) => match request.path?.split('?').next()? {
            "/" => HttpRoute::Page,
            "/metrics" => HttpRoute::Metrics,
            "/healthz" => HttpRoute::Health,
            _ => HttpRoute::Refusal("404 Not Found"),
        },
    };
    Some((route, request.method != Some("HEAD")))
}

pub(super) fn answer(mut client: &Socket, cache: &StatusCache) -> io::Result<()> {
    let mut request = [0; MAX_REQUEST];
    let mut len = 0;
    let deadline = Instant::now() + TIMEOUT;
    let (route, has_body) = loop {
        let left =
            deadline.checked_duration_since(Instant::now()).ok_or(io::ErrorKind::TimedOut)?;
        client.set_read_timeout(Some(left.max(Duration::from_millis(1))))?;
        match client.read(&mut request[len..])? {
            0 => return Ok(()),
            count => len += count,
        }
        if let Some(found) = route(&request[..len]) {
            break found;
        }
    };
    let (status, kind, body) = match route {
        HttpRoute::Page => ("200 OK", "text/html; charset=utf-8", page::render(&cache.view())),
        HttpRoute::Metrics => {
            ("200 OK", "text/plain; version=0.0.4; charset=utf-8", metrics::render(&cache.view()))
        }
        HttpRoute::Health => match cache.view().trouble() {
            None => ("200 OK", TEXT, "ok\n".into()),
            Some(trouble) => ("503 Service Unavailable", TEXT, format!("{trouble}\n")),
        },
        HttpRoute::Refusal(status) => (status, TEXT, format!("{status}\n")),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {}\r\nAllow: GET, HEAD\r\n\
         Cache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\n\
         Content-Security-Policy: default-src 'none'; style-src 'unsafe-inline'; img-src data:\r\n\
         Connection: close\r\n\r\n",
        body.len()
    );
    client.write_all((head + if has_body { &body } else { "" }).as_bytes())?;
    // Closing with input unread would reset the connection, and could take the answer with it.
    client.shutdown(Shutdown::Write)?;
    client.set_read_timeout(Some(Duration::from_millis(100)))?;
    (0..16).try_for_each(|_| client.read_exact(&mut request))
}
