//! A folder as a site. No name that begins with a dot is served but `.well-known`, and nothing outside it, by any link.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
};

use http::{
    HeaderValue, Request, Response, StatusCode,
    header::{ACCEPT, CONTENT_TYPE, LOCATION},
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
const WELL_KNOWN: &str = ".well-known";
/// How much of a file must be UTF-8 for the response to say that it is.
const SNIFFED_BYTES: u64 = 64 << 10;

enum Found {
    File(PathBuf),
    /// The folder's `404.html`.
    NotFoundPage(PathBuf),
    /// A folder, asked for without its final slash.
    Unslashed,
    Listing(String),
}

/// Answers a GET or a HEAD. `prefix` is the path at which the folder is served.
pub async fn serve(root: &Path, prefix: &str, mut request: Request<Body>) -> Result<Response<Body>, Refusal> {
    let missing = || Refusal::new(StatusCode::NOT_FOUND, "The folder has no such file.");
    let (root, uri) = (root.to_owned(), request.uri().clone());
    let asked = percent_decode_str(path::after_prefix(uri.path(), prefix)).decode_utf8_lossy().into_owned();
    let wants_page = request.headers().get(ACCEPT).is_some_and(|kinds| kinds.as_bytes().starts_with(b"text/html"));
    let found = spawn_blocking(move || find(&root, &asked).or_else(|| stand_in(&root, &asked, wants_page)));
    match found.await.ok().flatten().ok_or_else(missing)? {
        Found::File(path) => file(path, request).await.map_err(|_| missing()),
        Found::NotFoundPage(path) => {
            // A range or a condition is about the file that was asked for.
            request.headers_mut().clear();
            let mut response = file(path, request).await.map_err(|_| missing())?;
            *response.status_mut() = StatusCode::NOT_FOUND;
            Ok(response)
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

async fn file(path: PathBuf, request: Request<Body>) -> io::Result<Response<Body>> {
    let mut response = ServeFile::new(&path).try_call(request).await?;
    let kind = response.headers().get(CONTENT_TYPE).and_then(|kind| kind.to_str().ok()).unwrap_or_default().to_owned();
    // A file in another encoding is left to name it, as a page does in its meta tag.
    if kind.starts_with("text/") && spawn_blocking(move || begins_as_utf8(&path)).await?? {
        response
            .headers_mut()
            .insert(CONTENT_TYPE, format!("{kind}; charset=utf-8").parse().map_err(io::Error::other)?);
    }
    Ok(response.map(|body| body.map_err(io::Error::other).boxed_unsync()))
}

fn begins_as_utf8(path: &Path) -> io::Result<bool> {
    let mut start = Vec::new();
    File::open(path)?.take(SNIFFED_BYTES).read_to_end(&mut start)?;
    Ok(match str::from_utf8(&start) {
        Ok(_) => true,
        // The limit may have fallen inside a character.
        Err(error) => error.error_len().is_none() && start.len() as u64 == SNIFFED_BYTES,
    })
}

/// For a path that has no file. A folder with an `index.html` and no `404.html` is a single-page app, whose script
/// reads the path.
fn stand_in(root: &Path, asked: &str, wants_page: bool) -> Option<Found> {
    let at_root = |name: &str| resolve(root, &root.join(name)).filter(|path| path.is_file());
    if let Some(page) = at_root("404.html") {
        return Some(Found::NotFoundPage(page));
    }
    let has_extension = asked.rsplit('/').next().is_some_and(|name| name.contains('.'));
    let is_a_route = !asked.contains("/.") && (wants_page || !has_extension);
    at_root("index.html").filter(|_| is_a_route).map(Found::File)
}

/// Of a path below the root.
fn is_hidden(path: &Path) -> bool {
    let rest = path.strip_prefix(WELL_KNOWN).unwrap_or(path);
    rest.iter().any(|name| name.as_encoded_bytes().starts_with(b"."))
}

fn find(root: &Path, asked: &str) -> Option<Found> {
    let below_root = Path::new(asked.trim_start_matches('/'));
    if is_hidden(below_root) {
        return None;
    }
    match resolve(root, &root.join(below_root))? {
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
    let is_served = !is_hidden(real.strip_prefix(root).ok()?);
    (is_served && (real.is_file() || real.is_dir())).then_some(real)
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
