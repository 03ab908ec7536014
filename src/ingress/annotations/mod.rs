//! What an Ingress's annotations ask for. No I/O.

mod known;
mod nginx;
mod options;
mod ours;
mod reader;
mod released;
mod strrl;
mod values;

use std::collections::BTreeMap;

pub use known::Fate;
pub use options::{Https, Options, PasswordSource, Protocol};
pub use ours::wants_router;

use self::{
    known::{ALB, AZURE, NGINX, OURS},
    reader::Reader,
};
use crate::resource::annotation::IGNORE_ANNOTATIONS;

type Annotations = BTreeMap<String, String>;

const NO_SCHEME: &str = "alb.ingress.kubernetes.io/scheme, which is internal unless it is set";

/// Keys by their fate. None is for those that are not known.
pub type Sorted<'a> = BTreeMap<Option<Fate>, Vec<&'a str>>;

/// `harmless` is the admin's list. As the router reads them, or else as the first release did.
pub fn sort<'a>(annotations: &'a Annotations, harmless: &[String], is_routed: bool) -> Sorted<'a> {
    let own = annotations.get(IGNORE_ANNOTATIONS).into_iter().flat_map(|list| values::items(list));
    let waived: Vec<&str> = own.chain(harmless.iter().map(|key| key.trim())).collect();
    let mut sorted = Sorted::new();
    for (key, value) in annotations {
        let fate = if is_routed { known::fate(key, value) } else { Some(released::fate(key, value)) };
        // A known restriction must be named in full.
        let covers = |entry: &&str| match entry.strip_suffix('*') {
            Some(start) => key.starts_with(start) && matches!(fate, None | Some(Fate::Ignored)),
            None => entry == key,
        };
        let is_waived = !key.starts_with(OURS) && waived.iter().any(covers);
        sorted.entry(if is_waived { Some(Fate::Harmless) } else { fate }).or_default().push(key);
    }
    let has = |name: &str| annotations.contains_key(&[ALB, name].concat());
    let is_an_albs = is_routed && annotations.keys().any(|key| key.starts_with(ALB));
    if is_an_albs && !has("scheme") && !has("address-type") && !waived.contains(&[ALB, "scheme"].concat().as_str()) {
        sorted.entry(Some(Fate::Withheld)).or_default().push(NO_SCHEME);
    }
    sorted
}

pub fn read(annotations: &Annotations, sorted: &Sorted, namespace: &str) -> Options {
    let served = sorted.get(&Some(Fate::Served)).into_iter().flatten();
    let served = served.filter_map(|&key| Some((key, annotations.get(key)?.trim())));
    let mut reader = Reader { served: served.collect(), namespace, ..Reader::default() };
    let mut options = Options { is_nginx: annotations.keys().any(|key| key.starts_with(NGINX)), ..Options::default() };
    for prefix in [ALB, AZURE] {
        options.protocol = reader.of(prefix).needed("backend-protocol", values::protocol).or(options.protocol);
    }
    nginx::read(reader.of(NGINX), &mut options);
    strrl::read(reader.of(known::STRRL), &mut options);
    Options { login: ours::login(annotations), faults: reader.faults, slips: reader.slips, ..options }
}
