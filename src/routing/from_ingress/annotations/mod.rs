//! What an Ingress's annotations ask for. No I/O.

mod balancing;
mod nginx;
mod options;
mod reader;
mod session_cookie;
mod strrl;
mod values;

pub use options::{Https, Options, Protocol};

use self::reader::Reader;
use crate::{
    annotations::{ALB, AZURE, Annotations, Class, Classified, NGINX, STRRL},
    resource::annotation::ACCESS,
    routing::model::AccessAnnotation,
};

pub fn read(annotations: &Annotations, classified: &Classified, namespace: &str) -> Options {
    let served = classified.keys(&[Class::Served]).into_iter();
    let served = served.filter_map(|key| Some((key, annotations.get(key)?.trim())));
    let mut reader = Reader { served: served.collect(), namespace, ..Reader::default() };
    let mut options = Options { is_nginx: annotations.keys().any(|key| key.starts_with(NGINX)), ..Options::default() };
    for prefix in [ALB, AZURE] {
        options.protocol = reader.of(prefix).needed("backend-protocol", values::protocol).or(options.protocol);
    }
    nginx::read(reader.of(NGINX), &mut options);
    balancing::read(reader.of(NGINX), &mut options);
    strrl::read(reader.of(STRRL), &mut options);
    let AccessAnnotation { login, exempt } =
        annotations.get(ACCESS).map(|text| AccessAnnotation::read(text)).unwrap_or_default();
    Options { login, exempt, faults: reader.faults, warnings: reader.warnings, ..options }
}
