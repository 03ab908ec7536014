//! Which of a parent's listeners can be served, and whose routes each takes.

use std::sync::Arc;

use kube::core::{Selector, SelectorExt};

use super::inputs::Inputs;
use crate::{
    resource::RouterSpec,
    routing::model::{API_GROUP, Fault, FileId, Listener, NamespacesFrom, Part, Reference, Scope},
    table::Certificate,
    tls,
};

pub struct CheckedListener {
    pub spec: Listener,
    /// The listener's index in the table, or why the listener is not served.
    pub place: Result<usize, Fault>,
    pub takes_routes: bool,
    pub bad_kind: Option<Fault>,
    pub certificates: Result<Vec<Certificate>, Fault>,
}

pub fn check(inputs: &Inputs) -> Vec<CheckedListener> {
    let mut places = 0..;
    let check = |spec: &Listener| {
        let (kinds, is_route) = (&spec.allowed_routes.kinds, |kind: &Reference| kind.is(API_GROUP, "HTTPRoute"));
        let bad_kind = kinds.iter().find(|kind| !is_route(kind)).map(|kind| {
            let message = format!("{} is not served; only HTTPRoute is", kind.kind_name());
            Fault::new(Scope::Note, "InvalidRouteKinds", message)
        });
        let certificates = spec.tls.certificate_refs.iter().filter(|_| spec.is_https());
        CheckedListener {
            spec: spec.clone(),
            place: refusal(inputs, spec).map_or_else(|| Ok(places.next().unwrap_or_default()), Err),
            takes_routes: is_http(spec) && (kinds.is_empty() || kinds.iter().any(is_route)),
            bad_kind,
            certificates: certificates.map(|reference| certificate(inputs, reference)).collect(),
        }
    };
    inputs.parent.listeners.iter().map(check).collect()
}

impl CheckedListener {
    /// Whether a caller may reuse one TLS connection for both listeners.
    pub fn overlaps(&self, other: &Self) -> bool {
        let (a, b) = (&self.spec, &other.spec);
        let share_names = a.hostname.as_ref().zip(b.hostname.as_ref()).is_none_or(|(a, b)| a.covers(b) || b.covers(a));
        a.name != b.name && a.port == b.port && a.is_https() && b.is_https() && share_names
    }

    pub fn admits(&self, inputs: &Inputs, namespace: &Arc<str>) -> bool {
        let allowed = &self.spec.allowed_routes.namespaces;
        self.takes_routes
            && match allowed.from {
                NamespacesFrom::All => true,
                NamespacesFrom::Same => inputs.parent.id.key.namespace == *namespace,
                NamespacesFrom::Selector => {
                    let selector = allowed.selector.clone().and_then(|selector| Selector::try_from(selector).ok());
                    selector.zip(inputs.labels(namespace)).is_some_and(|(selector, labels)| selector.matches(labels))
                }
                NamespacesFrom::None => false,
            }
    }
}

fn is_http(listener: &Listener) -> bool {
    matches!(&*listener.protocol, "HTTP" | "HTTPS")
}

fn refusal(inputs: &Inputs, listener: &Listener) -> Option<Fault> {
    let (parent, Listener { port, protocol, .. }) = (inputs.parent, listener);
    let clashes = |other: &Listener| is_http(other) && other.port == *port && other.protocol != *protocol;
    let (reason, message) = if !is_http(listener) {
        ("UnsupportedProtocol", format!("{protocol} is not served; only HTTP and HTTPS are"))
    } else if parent.listeners.iter().any(clashes) {
        ("ProtocolConflict", format!("port {port} cannot have both HTTP and HTTPS"))
    } else if parent.has_cluster_address() && RouterSpec::RESERVED_PORTS.contains(port) {
        ("PortUnavailable", format!("port {port} is in use in the Gateway's pods"))
    } else if listener.is_https() && parent.asks_for_client_certificates {
        ("UnsupportedValue", "callers' certificates cannot be checked: remove tls.frontend".into())
    } else {
        return None;
    };
    Some(Fault::new(Scope::Route, reason, message))
}

fn certificate(inputs: &Inputs, reference: &Reference) -> Result<Certificate, Fault> {
    let invalid = |why: String| Fault::new(Scope::Backend, "InvalidCertificateRef", why);
    let gateway = &inputs.parent.id.key;
    let key = reference.key(gateway);
    if !reference.is("", "Secret") {
        return Err(invalid(format!("a certificate comes from a Secret, and not from a {}", reference.kind_name())));
    }
    if !inputs.permits(("Gateway", gateway), ("Secret", &key)) {
        let message =
            format!("Secret {key} needs a ReferenceGrant for the Gateways of namespace {}", gateway.namespace);
        return Err(Fault::new(Scope::Backend, "RefNotPermitted", message));
    }
    match identity(inputs, &key.namespace, &key.name) {
        None => Err(invalid(format!("there is no Secret {key} with tls.crt and tls.key"))),
        Some(certificate) if tls::is_usable(&certificate) => Ok(certificate),
        Some(_) => {
            Err(invalid(format!("expected a certificate and its key in Secret {key}, in at most 32 KiB of PEM")))
        }
    }
}

/// A Secret's `tls.crt` and `tls.key`, if it has both.
pub fn identity(inputs: &Inputs, namespace: &str, secret: &str) -> Option<Certificate> {
    let entries = &inputs.file(FileId::secret(namespace, secret, Part::Identity))?.entries;
    Some(Certificate { chain: entries.get("tls.crt")?.clone(), key: entries.get("tls.key")?.clone() })
}
