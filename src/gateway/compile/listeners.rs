//! Which of a Gateway's listeners can be served, and whose routes each takes.

use kube::core::{Selector, SelectorExt};

use super::inputs::Inputs;
use crate::{
    gateway::{
        api::{API_GROUP, Listener, NamespacesFrom, Reference},
        cache::Source,
        status::{ACCEPTED, Condition, RESOLVED_REFS},
    },
    resource::RouterSpec,
    sidecar::Key,
    table::Certificate,
    tls,
};

pub struct Checked {
    pub spec: Listener,
    /// Its index in the table, or why it has none.
    pub place: Result<usize, Condition>,
    pub takes_routes: bool,
    pub bad_kind: Option<Condition>,
    pub certificates: Result<Vec<Certificate>, Condition>,
}

pub fn check(inputs: &Inputs) -> Vec<Checked> {
    let mut places = 0..;
    let check = |spec: &Listener| {
        let (kinds, is_route) = (&spec.allowed_routes.kinds, |kind: &Reference| kind.is(API_GROUP, "HTTPRoute"));
        let bad_kind = kinds.iter().find(|kind| !is_route(kind)).map(|kind| {
            let message = format!("{} is not served; only HTTPRoute is", kind.kind_name());
            Condition::fails(RESOLVED_REFS, "InvalidRouteKinds", message)
        });
        Checked {
            spec: spec.clone(),
            place: refusal(inputs, spec).map_or_else(|| Ok(places.next().unwrap_or_default()), Err),
            takes_routes: is_http(spec) && (kinds.is_empty() || kinds.iter().any(is_route)),
            bad_kind,
            certificates: match spec.is_https() {
                true => spec.tls.certificate_refs.iter().map(|reference| certificate(inputs, reference)).collect(),
                false => Ok(Vec::new()),
            },
        }
    };
    inputs.gateway.spec.listeners.iter().map(check).collect()
}

impl Checked {
    /// Whether a caller may try one TLS connection for both.
    pub fn overlaps(&self, other: &Self) -> bool {
        let (a, b) = (&self.spec, &other.spec);
        let share_names = a.hostname.as_ref().zip(b.hostname.as_ref()).is_none_or(|(a, b)| a.covers(b) || b.covers(a));
        a.name != b.name && a.port == b.port && a.is_https() && b.is_https() && share_names
    }

    pub fn admits(&self, inputs: &Inputs, namespace: &str) -> bool {
        let allowed = &self.spec.allowed_routes.namespaces;
        self.takes_routes
            && match allowed.from {
                NamespacesFrom::All => true,
                NamespacesFrom::Same => *inputs.gateway.meta.key.namespace == *namespace,
                NamespacesFrom::Selector => {
                    let selector = allowed.selector.clone().and_then(|selector| Selector::try_from(selector).ok());
                    let labels = inputs.cache.namespaces.get(&Key::new("", namespace));
                    selector.zip(labels).is_some_and(|(selector, labels)| selector.matches(labels))
                }
                NamespacesFrom::None => false,
            }
    }
}

fn is_http(listener: &Listener) -> bool {
    matches!(&*listener.protocol, "HTTP" | "HTTPS")
}

fn refusal(inputs: &Inputs, listener: &Listener) -> Option<Condition> {
    let (gateway, Listener { port, protocol, .. }) = (&inputs.gateway.spec, listener);
    let clashes = |other: &Listener| is_http(other) && other.port == *port && other.protocol != *protocol;
    let (reason, message) = if !is_http(listener) {
        ("UnsupportedProtocol", format!("{protocol} is not served; only HTTP and HTTPS are"))
    } else if gateway.listeners.iter().any(clashes) {
        ("ProtocolConflict", format!("port {port} cannot have both HTTP and HTTPS"))
    } else if inputs.has_cluster_address() && RouterSpec::RESERVED_PORTS.contains(port) {
        ("PortUnavailable", format!("port {port} is in use in the Gateway's pods"))
    } else if listener.is_https() && gateway.tls.frontend.is_some() {
        ("UnsupportedValue", "callers' certificates cannot be checked: remove tls.frontend".into())
    } else {
        return None;
    };
    Some(Condition::fails(ACCEPTED, reason, message))
}

fn certificate(inputs: &Inputs, reference: &Reference) -> Result<Certificate, Condition> {
    let (from, invalid) =
        (&inputs.gateway.meta.key, |why: String| Condition::fails(RESOLVED_REFS, "InvalidCertificateRef", why));
    let key = reference.key(from);
    if !reference.is("", "Secret") {
        return Err(invalid(format!("a certificate comes from a Secret, and not from a {}", reference.kind_name())));
    }
    if !inputs.cache.permits(("Gateway", from), ("Secret", &key)) {
        let message = format!("Secret {key} needs a ReferenceGrant for the Gateways of namespace {}", from.namespace);
        return Err(Condition::fails(RESOLVED_REFS, "RefNotPermitted", message));
    }
    let [chain, private] = ["tls.crt", "tls.key"].map(|name| inputs.file(Source::Secret(key.clone()), name).cloned());
    let (chain, private) =
        chain.zip(private).ok_or_else(|| invalid(format!("there is no Secret {key} with tls.crt and tls.key")))?;
    let certificate = Certificate { chain, key: private };
    if !tls::is_usable(&certificate) {
        return Err(invalid(format!("expected a certificate and its key in Secret {key}, in at most 32 KiB of PEM")));
    }
    Ok(certificate)
}
