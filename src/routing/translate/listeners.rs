//! Which of a parent's listeners can be served, and whose routes each takes.

use std::sync::Arc;

use super::inputs::Inputs;
use crate::{
    resource::RouterSpec,
    routing::model::{API_GROUP, Fault, FileId, Kind, Listener, ObjectId, Part, Reference, Scope},
    table::Certificate,
    tls,
};

/// The limits on all listeners of a Gateway. Beyond either, a ListenerSet's listener is refused.
const MAX_LISTENERS: usize = 512;
const MAX_CERTIFICATE_BYTES: usize = 256 << 10;

pub struct CheckedListener {
    pub spec: Listener,
    /// The listener's index in the table, or why the listener is not served.
    pub place: Result<usize, Fault>,
    /// Whether another namespace has added the listener.
    pub is_guest: bool,
    /// The kinds of route that the listener takes.
    pub kinds: Vec<Kind>,
    pub bad_kind: Option<Fault>,
    pub certificates: Result<Vec<Certificate>, Fault>,
}

pub fn check(inputs: &Inputs) -> Vec<CheckedListener> {
    let parent = inputs.parent;
    let mut checked: Vec<CheckedListener> = Vec::new();
    let (mut served, mut certificate_bytes) = (0, 0);
    for spec in &parent.listeners {
        let references = spec.tls.certificate_refs.iter().filter(|_| spec.is_https());
        let certificates: Result<Vec<Certificate>, Fault> =
            references.map(|it| certificate(inputs, parent.owner_of(spec), it, "InvalidCertificateRef")).collect();
        let stored = certificates.iter().flatten().filter(|_| parent.has_cluster_address());
        let bytes: usize = stored.map(|it| it.chain.len() + it.key.len()).sum();
        let has_room = served < MAX_LISTENERS && certificate_bytes + bytes <= MAX_CERTIFICATE_BYTES;
        let of_set = spec.set.as_ref().and_then(|_| refusal_in_set(spec, &checked, &certificates, has_room));
        let place = of_set.or_else(|| refusal(inputs, spec)).map_or(Ok(served), Err);
        if place.is_ok() {
            (served, certificate_bytes) = (served + 1, certificate_bytes + bytes);
        }
        let (kinds, bad_kind) = kinds(spec);
        let is_guest = parent.is_guest(spec);
        checked.push(CheckedListener { spec: spec.clone(), place, is_guest, kinds, bad_kind, certificates });
    }
    checked
}

/// The certificate that the router shows to backends, if the parent names one.
pub fn client_certificate(inputs: &Inputs) -> Option<Result<Certificate, Fault>> {
    let reference = inputs.parent.client_certificate.as_ref()?;
    Some(certificate(inputs, &inputs.parent.id, reference, "InvalidClientCertificateRef"))
}

impl CheckedListener {
    /// Whether a caller may reuse one TLS connection for both listeners.
    pub fn overlaps(&self, other: &Self) -> bool {
        let (a, b) = (&self.spec, &other.spec);
        let share_names = a.hostname.as_ref().zip(b.hostname.as_ref()).is_none_or(|(a, b)| a.covers(b) || b.covers(a));
        (&a.set, &a.name) != (&b.set, &b.name) && a.port == b.port && a.is_https() && b.is_https() && share_names
    }

    /// An Ingress attaches wherever an HTTPRoute may.
    pub fn admits(&self, inputs: &Inputs, route: &ObjectId) -> bool {
        let kind = if matches!(route.kind, Kind::Tunnel | Kind::Ingress) { Kind::HttpRoute } else { route.kind };
        let namespace: &Arc<str> = &route.key.namespace;
        let is_same = inputs.parent.owner_of(&self.spec).key.namespace == *namespace;
        self.kinds.contains(&kind) && self.spec.allowed_routes.namespaces.admit(is_same, || inputs.labels(namespace))
    }
}

/// The served kinds that a listener allows, and a fault if it names another.
fn kinds(listener: &Listener) -> (Vec<Kind>, Option<Fault>) {
    let named = &listener.allowed_routes.kinds;
    let names = |reference: &Reference, kind: Kind| reference.is(API_GROUP, kind.as_str());
    let is_allowed = |kind: &Kind| is_http(listener) && (named.is_empty() || named.iter().any(|it| names(it, *kind)));
    let unserved = named.iter().find(|reference| !Kind::SERVED_ROUTES.iter().any(|kind| names(reference, *kind)));
    let fault = unserved.map(|kind| {
        let message = format!("{} is not served; only HTTPRoute and GRPCRoute are", kind.kind_name());
        Fault::new(Scope::Note, "InvalidRouteKinds", message)
    });
    (Kind::SERVED_ROUTES.into_iter().filter(is_allowed).collect(), fault)
}

/// A listener of a ListenerSet gives way to every earlier one.
fn refusal_in_set(
    listener: &Listener,
    earlier: &[CheckedListener],
    certificates: &Result<Vec<Certificate>, Fault>,
    has_room: bool,
) -> Option<Fault> {
    let port = listener.port;
    let mut beside = earlier.iter().filter(|other| other.place.is_ok() && other.spec.port == port);
    let (reason, message) = if beside.clone().any(|other| other.spec.protocol != listener.protocol) {
        ("ProtocolConflict", format!("an earlier listener has port {port} with another protocol"))
    } else if beside.any(|other| other.spec.hostname == listener.hostname) {
        ("HostnameConflict", format!("an earlier listener has the same hostname on port {port}"))
    } else if let Some(fault) = certificates.as_ref().err().filter(|fault| fault.reason == "RefNotPermitted") {
        (fault.reason, fault.message.clone())
    } else if !has_room {
        let limits = format!("{MAX_LISTENERS} listeners, and {} KiB of certificates", MAX_CERTIFICATE_BYTES >> 10);
        ("TooManyListeners", format!("a Gateway may have {limits}"))
    } else {
        return None;
    };
    Some(Fault::new(Scope::Route, reason, message))
}

fn is_http(listener: &Listener) -> bool {
    matches!(&*listener.protocol, "HTTP" | "HTTPS")
}

fn refusal(inputs: &Inputs, listener: &Listener) -> Option<Fault> {
    let (parent, Listener { port, protocol, .. }) = (inputs.parent, listener);
    let is_own = |listener: &Listener| listener.set.is_none() && is_http(listener);
    let clashes = |other: &Listener| is_own(other) && other.port == *port && other.protocol != *protocol;
    let (reason, message) = if !is_http(listener) {
        ("UnsupportedProtocol", format!("{protocol} is not served; only HTTP and HTTPS are"))
    } else if is_own(listener) && parent.listeners.iter().any(clashes) {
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

/// `owner` has the reference. `reason` is for every fault but a missing grant.
fn certificate(
    inputs: &Inputs,
    owner: &ObjectId,
    reference: &Reference,
    reason: &'static str,
) -> Result<Certificate, Fault> {
    let invalid = |why: String| Fault::new(Scope::Backend, reason, why);
    let key = reference.key(&owner.key);
    if !reference.is("", "Secret") {
        return Err(invalid(format!("a certificate comes from a Secret, and not from a {}", reference.kind_name())));
    }
    if !inputs.permits(owner, ("Secret", &key)) {
        let (kind, namespace) = (owner.kind.as_str(), &owner.key.namespace);
        let message = format!("Secret {key} needs a ReferenceGrant for kind {kind} in namespace {namespace}");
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
