//! Servers on loopback: an API server that says what it was sent, and proxies.

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::TcpListener,
    thread,
};

use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair};
use rustls::{ServerConnection, StreamOwned};
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional},
    net::TcpStream,
};

use super::case::api_server;
use crate::{cli::support::certificate::sandbox_file, support::tls_config};

/// Gives its address.
pub fn plain_echo() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    thread::spawn(move || listener.incoming().flatten().for_each(|stream| _ = echo(stream)));
    address
}

/// Gives its URL, and its certificate, which is its own authority as `openssl req -x509` makes it.
pub fn tls_echo() -> (String, String) {
    let (key, mut params) = (KeyPair::generate().unwrap(), CertificateParams::new(["127.0.0.1".to_owned()]).unwrap());
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let certificate = params.self_signed(&key).unwrap().pem();
    let (config, listener) =
        (tls_config(&certificate, &key.serialize_pem()), TcpListener::bind("127.0.0.1:0").unwrap());
    let url = format!("https://{}", listener.local_addr().unwrap());
    let secure = move |stream| StreamOwned::new(ServerConnection::new(config.clone()).unwrap(), stream);
    thread::spawn(move || listener.incoming().flatten().for_each(|stream| _ = echo(secure(stream))));
    (url, certificate)
}

/// Refuses a request, naming its path's prefix and the headers that say who sent it.
fn echo(stream: impl Read + Write) -> Option<()> {
    let mut stream = BufReader::new(stream);
    let head: Vec<_> = (&mut stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let prefix = head.first()?.split(' ').nth(1)?.split("/api").next()?;
    let headers =
        head.iter().filter_map(|line| line.split_once(": ")).map(|(name, value)| (name.to_lowercase(), value));
    let mut seen = vec![format!("{prefix}/")];
    for (name, value) in headers {
        if name == "content-length" {
            stream.read_exact(&mut vec![0; value.parse().ok()?]).ok()?;
        } else if name == "authorization" || name.starts_with("impersonate-") {
            seen.push(format!("{name}={value}"));
        }
    }
    seen.sort();
    let message = format!("<{}>", seen.join(" "));
    let status = json!({"apiVersion": "v1", "kind": "Status", "status": "Failure", "code": 400, "message": message});
    let (head, body) =
        ("HTTP/1.1 400 Bad Request\r\ncontent-type: application/json\r\nconnection: close", status.to_string());
    write!(stream.get_mut(), "{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).ok()?;
    stream.get_mut().flush().ok()
}

pub fn authority() -> String {
    fs::read_to_string(sandbox_file("ca.crt")).unwrap()
}

/// A proxy for HTTP and SOCKS5 that leads `me:p@ss` to the API server, whatever host is asked for.
pub async fn proxy() -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        while let Ok((mut near, _)) = listener.accept().await {
            tokio::spawn(async move {
                greet(&mut near).await?;
                let mut far = TcpStream::connect(api_server().replace("https://", "")).await.ok()?;
                copy_bidirectional(&mut near, &mut far).await.ok()
            });
        }
    });
    address
}

async fn greet(stream: &mut TcpStream) -> Option<()> {
    let steps: &[(&[u8], &[u8])] = match stream.read_u8().await.ok()? {
        // The offer of a password, the password, and the end of the host with port 443.
        5 => &[(b"\x02", b"\x05\x02"), (b"me\x04p@ss", b"\x01\0"), (b"\x01\xbb", b"\x05\0\0\x01\0\0\0\0\0\0")],
        _ => &[(b":443 ", b""), (b"Basic bWU6cEBzcw==", b""), (b"\r\n\r\n", b"HTTP/1.1 200 OK\r\n\r\n")],
    };
    for (awaited, reply) in steps {
        let mut heard = Vec::new();
        while !heard.ends_with(awaited) {
            heard.push(stream.read_u8().await.ok()?);
        }
        stream.write_all(reply).await.ok()?;
    }
    Some(())
}
