//! What an Ingress's annotations ask for. No I/O.

mod balancing;
mod nginx;
mod options;
mod session_cookie;
mod snippet;
mod strrl;

pub use self::{
    options::{Buffering, Https, Options, Protocol},
    snippet::{Location, LocationPath},
};
use crate::{
    annotations::{ALB, AZURE, Annotations, Classified, NGINX, OURS, STRRL},
    resource::annotation::ACCESS,
    routing::{
        from_annotations::{Reader, RouteOptions, values},
        model::AccessAnnotation,
    },
};

pub fn read(annotations: &Annotations, classified: &Classified, namespace: &str) -> Options {
    let mut reader = Reader::new(annotations, classified, namespace);
    let mut options = Options {
        is_nginx: annotations.keys().any(|key| key.starts_with(NGINX)),
        common: RouteOptions::read(reader.of(&[OURS, NGINX])),
        ..Options::default()
    };
    for prefix in [&[ALB], &[AZURE]] {
        options.protocol = reader.of(prefix).needed("backend-protocol", Protocol::read).or(options.protocol);
    }
    nginx::read(reader.of(&[NGINX]), &mut options);
    balancing::read(reader.of(&[NGINX]), &mut options);
    options.snippets = snippet::Snippets::read(reader.of(&[NGINX]), &mut options.common);
    strrl::read(reader.of(&[STRRL]), &mut options);
    if reader.of(&["kubernetes.io/"]).optional("ingress.allow-http", values::flag) == Some(false) {
        options.https = Https::Always;
    }
    let AccessAnnotation { login, exempt } =
        annotations.get(ACCESS).map(|text| AccessAnnotation::read(text)).unwrap_or_default();
    Options { login, exempt, errors: reader.errors, ..options }
}
