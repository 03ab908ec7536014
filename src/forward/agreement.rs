//! The property that a caller, the proxy and a backend agree on the bounds and the path of every request.
//!
//! `tests/fuzz` checks it too. The caller's and the backend's bytes are read by a strict parser that shares no code
//! with hyper.

use std::{io, sync::Arc, time::Duration};

use http::{Method, Request, Response, header::TRANSFER_ENCODING};
use parking_lot::Mutex;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex, sink, split},
    time::sleep,
};

use crate::forward::{Body, Dial, PoolLimits, Stream, Upstream, serve, tap};

/// The proxy answers these itself, and reads no body.
const REFUSED: &[u8] = b"/refused";

#[derive(Clone, Debug, Default, PartialEq)]
struct Message {
    method: Vec<u8>,
    path: Vec<u8>,
    body: Vec<u8>,
}

#[derive(Default)]
struct Views {
    /// Each with whether it was passed on whole.
    proxy: Vec<(Message, bool)>,
    backend: Vec<Message>,
    /// What the backend could not read as a request.
    garbage: Option<Vec<u8>>,
}

type Shared = Arc<Mutex<Views>>;

/// Sends `bytes` through the proxy in pieces of this length. Returns how many requests reached the backend.
pub fn check(bytes: &[u8], piece_length: usize, pauses: bool) -> usize {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    let views = Shared::default();
    runtime.block_on(send(bytes, piece_length, pauses, views.clone()));
    let Views { proxy, backend, garbage } = std::mem::take(&mut *views.lock());

    assert_eq!(garbage.map(|bytes| bytes.escape_ascii().to_string()), None);
    let mut passed_on = proxy.iter().filter(|(_, is_whole)| *is_whole).map(|(message, _)| message);
    for got in &backend {
        assert!(passed_on.any(|sent| sent == got), "the backend got {got:?}, and the proxy saw {proxy:?}");
    }
    let mut rest = bytes;
    for (seen, is_whole) in &proxy {
        let Ok(meant) = parse(&mut rest) else { break };
        assert_eq!((&seen.method, &seen.path), (&meant.method, &meant.path));
        assert!(if *is_whole { seen.body == meant.body } else { meant.body.starts_with(&seen.body) }, "{seen:?}");
    }
    backend.len()
}

async fn send(bytes: &[u8], piece_length: usize, pauses: bool, views: Shared) {
    let (caller, io) = duplex(1 << 20);
    let upstream = Arc::new(Upstream::new(Backend(views.clone()), PoolLimits::default()));
    tokio::spawn(serve(io, Default::default(), move |request| pass_on(request, upstream.clone(), views.clone())));
    let (mut answers, mut caller) = split(caller);
    tokio::spawn(async move { tokio::io::copy(&mut answers, &mut sink()).await });
    for piece in bytes.chunks(piece_length.max(1)) {
        caller.write_all(piece).await.ok();
        // The clock is paused, so a sleep ends once every other task has done all that it can.
        if pauses { sleep(Duration::from_millis(1)).await } else { tokio::task::yield_now().await }
    }
    sleep(Duration::from_millis(1)).await;
}

async fn pass_on(request: Request<Body>, upstream: Arc<Upstream<Backend>>, views: Shared) -> Response<Body> {
    let (method, path) = (request.method().as_str().into(), request.uri().path().as_bytes().to_vec());
    // The router refuses the same.
    let codings: Vec<_> = request.headers().get_all(TRANSFER_ENCODING).iter().collect();
    let is_chunked_or_plain =
        codings.len() < 2 && codings.iter().all(|it| it.as_bytes().eq_ignore_ascii_case(b"chunked"));
    let is_for_a_path =
        request.method() != Method::CONNECT && request.uri().authority().is_none() && path.starts_with(b"/");
    let is_passed_on = is_chunked_or_plain && is_for_a_path && !path.starts_with(REFUSED);

    let index = views.lock().proxy.len();
    let is_whole = is_passed_on && hyper::body::Body::is_end_stream(request.body());
    views.lock().proxy.push((Message { method, path, body: Vec::new() }, is_whole));
    if !is_passed_on {
        return Response::default();
    }
    let request = request.map(|body| {
        tap(body, move |seen| {
            let Ok((data, has_ended)) = seen else { return };
            let (message, is_whole) = &mut views.lock().proxy[index];
            message.body.extend(data);
            *is_whole = has_ended;
        })
    });
    upstream.send(request, None).await.unwrap_or_default()
}

struct Backend(Shared);

impl Dial for Backend {
    async fn dial(&self) -> io::Result<Box<dyn Stream>> {
        let (near, far) = duplex(1 << 20);
        tokio::spawn(answer(far, self.0.clone()));
        Ok(Box::new(near))
    }
}

async fn answer(mut stream: DuplexStream, views: Shared) -> io::Result<()> {
    let mut unread = Vec::new();
    while stream.read_buf(&mut unread).await? > 0 {
        let mut rest = &unread[..];
        match parse(&mut rest) {
            Ok(message) if rest.is_empty() => views.lock().backend.push(message),
            Err(Unparsed::Incomplete) => continue,
            // The proxy sends one request at a time.
            Ok(_) | Err(Unparsed::Invalid) => views.lock().garbage = Some(unread.clone()),
        }
        unread.clear();
        stream.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").await?;
    }
    Ok(())
}

enum Unparsed {
    Incomplete,
    Invalid,
}

fn parse(rest: &mut &[u8]) -> Result<Message, Unparsed> {
    let words: Vec<&[u8]> = line(rest)?.split(|&byte| byte == b' ').collect();
    let [method, target @ [b'/', ..], b"HTTP/1.1"] = words[..] else { return Err(Unparsed::Invalid) };
    let path = target.split(|byte| b"?#".contains(byte)).next().unwrap();
    let mut message = Message { method: method.into(), path: path.into(), body: Vec::new() };

    let mut framing = Vec::new();
    while let header @ [_, ..] = line(rest)? {
        let header = String::from_utf8_lossy(header).to_ascii_lowercase();
        let (name, value) = header.split_once(':').ok_or(Unparsed::Invalid)?;
        if matches!(name, "content-length" | "transfer-encoding") {
            framing.push(format!("{name}:{}", value.trim_matches([' ', '\t'])));
        }
    }
    framing.dedup_by(|a, b| a == b && a.starts_with("content-length"));
    match &framing[..] {
        [] => {}
        [coding] if coding == "transfer-encoding:chunked" => message.body = chunks(rest)?,
        [length] => message.body = take(rest, number(length.strip_prefix("content-length:"), 10)?)?.into(),
        _ => return Err(Unparsed::Invalid),
    }
    Ok(message)
}

fn chunks(rest: &mut &[u8]) -> Result<Vec<u8>, Unparsed> {
    let mut body = Vec::new();
    while let length @ 1.. = number(str::from_utf8(line(rest)?).ok(), 16)? {
        body.extend(take(rest, length)?);
        if !line(rest)?.is_empty() {
            return Err(Unparsed::Invalid);
        }
    }
    while !line(rest)?.is_empty() {}
    Ok(body)
}

fn line<'a>(rest: &mut &'a [u8]) -> Result<&'a [u8], Unparsed> {
    let length = rest.iter().position(|&byte| byte == b'\n').ok_or(Unparsed::Incomplete)?;
    take(rest, length + 1)?.strip_suffix(b"\r\n").filter(|line| !line.contains(&b'\r')).ok_or(Unparsed::Invalid)
}

fn take<'a>(rest: &mut &'a [u8], length: usize) -> Result<&'a [u8], Unparsed> {
    rest.split_off(..length).ok_or(Unparsed::Incomplete)
}

fn number(digits: Option<&str>, radix: u32) -> Result<usize, Unparsed> {
    let digits = digits.filter(|digits| !digits.starts_with('+'));
    digits.and_then(|digits| usize::from_str_radix(digits, radix).ok()).ok_or(Unparsed::Invalid)
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, sample::select, test_runner::RngSeed};

    use super::*;

    /// Some have a request line as their body, which is what the proxy must not mend.
    const REQUESTS: [&str; 8] = [
        "GET /a HTTP/1.1\r\n\r\n",
        "GET /b?f={\"a\":1} HTTP/1.1\r\n\r\n",
        "POST /c HTTP/1.1\r\nContent-Length: 19\r\n\r\nGET /?\" HTTP/1.1\r\n\n",
        "POST /d HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n12\r\nGET /?\" HTTP/1.1\r\n\r\n0\r\n\r\n",
        "POST /refused HTTP/1.1\r\nContent-Length: 18\r\n\r\nGET /?\" HTTP/1.1\r\n",
        "GET /e HTTP/1.1\r\nUpgrade: websocket\r\nConnection: upgrade\r\n\r\n",
        "POST /f HTTP/1.1\r\nContent-Length: 2\r\nConnection: content-length\r\n\r\nab",
        "GET /g HTTP/1.1\r\nX: GET /?\" HTTP/1.1\r\n\r\n",
    ];

    #[test]
    fn each_request_but_the_refused_one_reaches_the_backend() {
        assert_eq!(check(REQUESTS.concat().as_bytes(), 1, true), REQUESTS.len() - 1);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 300, ..Default::default() })]

        #[test]
        fn all_agree_however_the_bytes_arrive(requests in prop::collection::vec(select(&REQUESTS[..]), 1..5), piece_length in 1..90_usize, pauses: bool) {
            check(requests.concat().as_bytes(), piece_length, pauses);
        }
    }
}
