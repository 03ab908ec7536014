//! Large bodies: an app that sends and takes them, and a client for it.

use std::{convert::Infallible, net::Ipv4Addr};

use anyhow::{Result, ensure};
use axum::{Router, body::Body, http::StatusCode, routing::get};
use bytes::Bytes;
use futures::{Stream, TryStreamExt, stream};
use reqwest::header::CONTENT_LENGTH;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use super::fetch;

pub const GIBIBYTES: usize = 2;
const SIZE: usize = GIBIBYTES << 30;
const CHUNK: usize = 1 << 20;

/// It serves until the result is dropped.
pub async fn serve(port: u16) -> Result<AbortOnDropHandle<std::io::Result<()>>> {
    let send = async || ([(CONTENT_LENGTH, SIZE)], Body::from_stream(chunks()));
    let take = async |body: Body| match length(body.into_data_stream()).await {
        Ok(SIZE) => StatusCode::OK,
        _ => StatusCode::BAD_REQUEST,
    };
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
    let server = axum::serve(listener, Router::new().route("/", get(send).put(take)));
    Ok(AbortOnDropHandle::new(tokio::spawn(server.into_future())))
}

pub async fn download(http: &reqwest::Client, port: u16) -> Result<()> {
    let received = length(http.get(url(port)).send().await?.bytes_stream()).await?;
    ensure!(received == SIZE, "{received} bytes came of {SIZE}");
    Ok(())
}

pub async fn upload(http: &reqwest::Client, port: u16) -> Result<()> {
    fetch(http.put(url(port)).header(CONTENT_LENGTH, SIZE).body(reqwest::Body::wrap_stream(chunks()))).await.map(drop)
}

fn url(port: u16) -> String {
    format!("http://127.0.0.1:{port}/")
}

fn chunks() -> impl Stream<Item = Result<Bytes, Infallible>> {
    stream::iter(std::iter::repeat_n(Ok(Bytes::from(vec![b'x'; CHUNK])), SIZE / CHUNK))
}

async fn length<E>(body: impl Stream<Item = Result<Bytes, E>>) -> Result<usize, E> {
    body.try_fold(0, async |length, chunk| Ok(length + chunk.len())).await
}
