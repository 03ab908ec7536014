//! The BackendTLSPolicy of a Service's port.

use std::{collections::BTreeMap, sync::Arc};

use super::{inputs::Inputs, listeners};
use crate::{
    routing::{
        from_gateway::TlsPolicy,
        model::{Fault, FileId, FileKind, Key, Part, Pem, Port, Reference, Scope},
        resources::Dependency,
    },
    table::{AltName, Tls},
};

#[derive(Clone, Debug, PartialEq)]
pub struct PolicyReport {
    pub generation: i64,
    /// Ok with a message that says which authorities the policy trusts.
    pub accepted: Result<&'static str, Fault>,
    pub unresolved: Option<Fault>,
    /// Why the policy applies to none of its targets.
    pub displaced: Option<Fault>,
}

pub enum PortPolicy {
    Absent,
    /// The port has a policy that cannot be followed, so nothing is sent to the port.
    Invalid,
    Valid(Arc<Tls>),
}

/// Each policy's authorities, joined into one PEM that the routes of a translation share.
#[derive(Default)]
pub struct Policies(BTreeMap<Key, Pem>);

impl Policies {
    pub fn for_port(
        &mut self,
        inputs: &Inputs,
        service: &Key,
        port: &Port,
        reports: &mut Vec<(Key, PolicyReport)>,
    ) -> PortPolicy {
        inputs.note(Dependency::Policies(service.namespace.clone()));
        let all = inputs.resources.tls_policies.in_namespace(&service.namespace);
        let targets = all.flat_map(|policy| policy.spec.target_refs.iter().map(move |target| (&**policy, target)));
        let targets = targets.filter(|(_, target)| target.is("", "Service") && target.name == service.name);
        let mut targets: Vec<(&TlsPolicy, Option<&str>)> =
            targets.map(|(policy, target)| (policy, target.section_name.as_deref())).collect();
        targets.sort_by(|(a, _), (b, _)| a.meta.seniority().cmp(&b.meta.seniority()));
        let oldest_for = |section: Option<&str>| {
            targets.iter().find(|target| target.1 == section).map(|(policy, _)| &policy.meta.key)
        };
        let in_force = oldest_for(port.name.as_deref()).or(oldest_for(None));

        let mut chosen = PortPolicy::Absent;
        for &(policy, section) in &targets {
            let key = &policy.meta.key;
            let (mut report, tls) = self.read(inputs, policy);
            let mut ports = inputs.resources.services.get(service).into_iter().flat_map(|it| &it.tcp_ports);
            if section.is_some() && ports.all(|port| port.name.as_deref() != section) {
                let message = format!("Service {service} has no TCP port of that name");
                report.displaced = Some(Fault::new(Scope::Route, "TargetNotFound", message));
            } else if let Some(older) = oldest_for(section).filter(|oldest| *oldest != key) {
                report.displaced = Some(Fault::new(Scope::Route, "Conflicted", format!("{older} has the same target")));
            }
            reports.push((key.clone(), report));
            if in_force == Some(key) {
                chosen = tls.map_or(PortPolicy::Invalid, PortPolicy::Valid);
            }
        }
        chosen
    }

    /// Finds a policy's authorities by their key in the table.
    pub fn authority(&self, key: &str) -> Option<&Pem> {
        self.0.values().find(|pem| pem.key == key)
    }

    fn read(&mut self, inputs: &Inputs, TlsPolicy { meta, spec }: &TlsPolicy) -> (PolicyReport, Option<Arc<Tls>>) {
        let wanted = &spec.validation;
        let found: Vec<Result<(&Pem, usize), Fault>> =
            wanted.ca_certificate_refs.iter().map(|reference| authority(inputs, &meta.key, reference)).collect();
        let unresolved = found.iter().find_map(|found| found.as_ref().err()).cloned();
        let accepted = match wanted.well_known.as_deref() {
            Some("System") if found.is_empty() => Ok("the system's authorities are trusted"),
            Some(_) if found.is_empty() => {
                Err(Fault::new(Scope::Route, "Invalid", "the only wellKnownCACertificates is System"))
            }
            _ if found.iter().flatten().any(|(_, damaged)| *damaged > 0) => {
                Ok("its authorities are trusted, but for some certificates that cannot be read")
            }
            _ if found.iter().any(Result::is_ok) => Ok("its authorities are trusted"),
            _ => Err(Fault::new(Scope::Route, "NoValidCACertificate", "requests to its targets get 500")),
        };

        let tls = (accepted.is_ok() && unresolved.is_none()).then(|| {
            let joined = || Pem::new(&found.iter().flatten().map(|(pem, _)| &*pem.text).collect::<String>());
            let authority =
                (!found.is_empty()).then(|| self.0.entry(meta.key.clone()).or_insert_with(joined).key.clone());
            let names = wanted.subject_alt_names.iter().map(|name| match &name.uri {
                Some(uri) => AltName::Uri(uri.clone()),
                None => AltName::Hostname(name.hostname.clone().unwrap_or_default()),
            });
            Arc::new(Tls {
                server_name: wanted.hostname.clone(),
                authority,
                alt_names: names.collect(),
                identity: listeners::client_certificate(inputs).and_then(Result::ok),
                ..Tls::default()
            })
        });
        (PolicyReport { generation: meta.generation, accepted, unresolved, displaced: None }, tls)
    }
}

/// Also returns the number of damaged certificates.
fn authority<'a>(inputs: &Inputs<'a>, policy: &Key, reference: &Reference) -> Result<(&'a Pem, usize), Fault> {
    let (kind_name, name) = (reference.kind_name(), &reference.name);
    let kind = match (reference.group.as_deref().unwrap_or_default(), reference.kind.as_deref()) {
        ("", Some("ConfigMap")) => FileKind::ConfigMap,
        ("", Some("Secret")) => FileKind::Secret,
        _ => {
            let message = format!("an authority comes from a ConfigMap or a Secret, and not from a {kind_name}");
            return Err(Fault::new(Scope::Backend, "InvalidKind", message));
        }
    };
    let id = FileId { kind, key: Key::new(&policy.namespace, name), part: Part::Authority("ca.crt".into()) };
    inputs.file(id).and_then(|files| Some((files.authority.as_ref()?, files.damaged_certificates))).ok_or_else(|| {
        let message = format!("expected PEM certificates, at most 256 KiB, under key ca.crt of {kind_name} {name}");
        Fault::new(Scope::Backend, "InvalidCACertificateRef", message)
    })
}
