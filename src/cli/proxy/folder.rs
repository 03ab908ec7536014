//! A folder as a site. No name that begins with a dot is served, and nothing outside it, by any link.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use http::{
    HeaderValue, Method, Request, Response, StatusCode,
    header::{CONTENT_TYPE, LOCATION},
};
use http_body_util::BodyExt;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use tokio::task::spawn_blocking;
use tower_http::services::ServeFile;

use super::refusal::Refusal;
use crate::{
    forward::{Body, full, query},
    net::path,
};

const MAX_LISTED: usize = 5000;

enum Found {
    File(PathBuf),
    /// A folder, asked for without its final slash.
    Unslashed,
    Listing(String),
}

/// `prefix` is the path at which the folder is served.
pub async fn serve(root: &Path, prefix: &str, request: Request<Body>) -> Result<Response<Body>, Refusal> {
    if ![Method::GET, Method::HEAD].contains(request.method()) {
        return Err(Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "A folder can only be read."));
    }
    let missing = || Refusal::new(StatusCode::NOT_FOUND, "The folder has no such file.");
    let (root, uri) = (root.to_owned(), request.uri().clone());
    let asked = percent_decode_str(path::after_prefix(uri.path(), prefix)).decode_utf8_lossy().into_owned();
    match spawn_blocking(move || find(&root, &asked)).await.ok().flatten().ok_or_else(missing)? {
        Found::File(path) => {
            let response = ServeFile::new(path).try_call(request).await.map_err(|_| missing())?;
            Ok(response.map(|body| body.map_err(io::Error::other).boxed_unsync()))
        }
        Found::Unslashed => {
            // Relative, so that no path can make it another site's.
            let (last, query) = (
                uri.path().rsplit('/').next().unwrap_or_default(),
                uri.query().map(|it| format!("?{}", query::encoded(it))),
            );
            let location = format!("./{last}/{}", query.unwrap_or_default());
            Response::builder()
                .status(StatusCode::FOUND)
                .header(LOCATION, location)
                .body(Body::default())
                .map_err(|_| missing())
        }
        Found::Listing(page) => {
            let mut response = Response::new(full(page));
            response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/html; charset=utf-8"));
            Ok(response)
        }
    }
}

fn find(root: &Path, asked: &str) -> Option<Found> {
    let mut segments = asked.split('/').filter(|segment| !segment.is_empty());
    let path = segments.try_fold(root.to_owned(), |path, it| (!it.starts_with('.')).then(|| path.join(it)))?;
    match resolve(root, &path)? {
        real if real.is_file() => Some(Found::File(real)),
        _ if !asked.ends_with('/') => Some(Found::Unslashed),
        real => match resolve(root, &real.join("index.html")).filter(|index| index.is_file()) {
            Some(index) => Some(Found::File(index)),
            None => listing(root, &real, asked).map(Found::Listing),
        },
    }
}

/// Where a path really leads, if that may be served. To open a pipe or a device could hang.
fn resolve(root: &Path, path: &Path) -> Option<PathBuf> {
    let real = path.canonicalize().ok()?;
    let is_hidden = real.strip_prefix(root).ok()?.iter().any(|name| name.as_encoded_bytes().starts_with(b"."));
    (!is_hidden && (real.is_file() || real.is_dir())).then_some(real)
}

fn listing(root: &Path, folder: &Path, asked: &str) -> Option<String> {
    let entries = fs::read_dir(folder).ok()?.flatten().filter_map(|entry| {
        let name = entry.file_name().into_string().ok().filter(|name| !name.starts_with('.'))?;
        Some((resolve(root, &entry.path())?.is_file(), name))
    });
    let mut entries: Vec<(bool, String)> = entries.take(MAX_LISTED).collect();
    entries.sort();
    let escape = |text: &str| text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    let item = |(is_file, name): &(bool, String)| {
        let (link, slash) = (utf8_percent_encode(name, NON_ALPHANUMERIC), if *is_file { "" } else { "/" });
        format!("<li><a href=\"./{link}{slash}\">{}{slash}</a></li>\n", escape(name))
    };
    let (title, items) = (escape(asked), entries.iter().map(item).collect::<String>());
    let more = if entries.len() == MAX_LISTED { "<p>There may be more.</p>\n" } else { "" };
    Some(format!("<!doctype html>\n<title>{title}</title>\n<h1>{title}</h1>\n<ul>\n{items}</ul>\n{more}"))
}
