//! The BackendTLSPolicy of a Service's port.

use std::{collections::BTreeMap, sync::Arc};

use super::inputs::Inputs;
use crate::{
    controller::Pem,
    gateway::{
        api::{Policy, Reference},
        cache::Source,
        status::{ACCEPTED, Condition, RESOLVED_REFS, Verdict},
    },
    sidecar::{Key, Service},
    table::{AltName, Tls},
    tls,
};

pub struct Policies<'a> {
    inputs: &'a Inputs<'a>,
    /// Those that target a Service in use.
    met: BTreeMap<Key, Met>,
    authorities: BTreeMap<String, Arc<str>>,
}

struct Met {
    generation: i64,
    /// None if it cannot be followed.
    tls: Option<Arc<Tls>>,
    accepted: Condition,
    resolved: Condition,
    /// Why it is in force for none of its targets so far.
    displaced: Option<Condition>,
}

impl<'a> Policies<'a> {
    pub fn new(inputs: &'a Inputs<'a>) -> Self {
        Self { inputs, met: BTreeMap::new(), authorities: BTreeMap::new() }
    }

    /// None if the port has no policy, and `Some(None)` if it has one that cannot be followed.
    pub fn for_port(&mut self, key: &Key, service: &Service, port_name: Option<&str>) -> Option<Option<Arc<Tls>>> {
        let all = self.inputs.cache.policies.in_namespace(&key.namespace);
        let targets = all.flat_map(|(_, policy)| policy.spec.target_refs.iter().map(move |target| (policy, target)));
        let mut targets: Vec<(&Arc<Policy>, &Reference)> =
            targets.filter(|(_, target)| target.is("", "Service") && target.name == key.name).collect();
        targets.sort_by(|(a, _), (b, _)| a.meta.seniority().cmp(&b.meta.seniority()));
        let first = |section: Option<&str>| {
            targets
                .iter()
                .find(|(_, target)| target.section_name.as_deref() == section)
                .map(|(policy, _)| &policy.meta.key)
        };
        for (policy, target) in &targets {
            let section = target.section_name.as_deref();
            let displaced = match first(section).filter(|first| **first != policy.meta.key) {
                _ if section.is_some() && service.ports.iter().all(|port| port.name.as_deref() != section) => Some(
                    Condition::fails(ACCEPTED, "TargetNotFound", format!("Service {key} has no TCP port of that name")),
                ),
                older => {
                    older.map(|older| Condition::fails(ACCEPTED, "Conflicted", format!("{older} has the same target")))
                }
            };
            match self.met.get_mut(&policy.meta.key) {
                Some(met) => met.displaced = met.displaced.take().and(displaced),
                None => {
                    let met = Met { displaced, ..self.read(policy) };
                    self.met.insert(policy.meta.key.clone(), met);
                }
            }
        }
        Some(self.met.get(first(port_name).or(first(None))?)?.tls.clone())
    }

    pub fn finish(self) -> (BTreeMap<Key, Verdict>, BTreeMap<String, Arc<str>>) {
        let verdict = |met: Met| Verdict {
            generation: met.generation,
            conditions: vec![met.displaced.unwrap_or(met.accepted), met.resolved],
        };
        (self.met.into_iter().map(|(key, met)| (key, verdict(met))).collect(), self.authorities)
    }

    fn read(&mut self, Policy { meta, spec }: &Policy) -> Met {
        let wanted = &spec.validation;
        let found: Vec<Result<Pem, Condition>> =
            wanted.ca_certificate_refs.iter().map(|reference| self.authority(&meta.key, reference)).collect();
        let fault = found.iter().find_map(|found| found.as_ref().err()).cloned();
        let accepted = match wanted.well_known.as_deref() {
            Some("System") if found.is_empty() => Condition::holds(ACCEPTED, "the system's authorities are trusted"),
            Some(_) if found.is_empty() => {
                Condition::fails(ACCEPTED, "Invalid", "the only wellKnownCACertificates is System")
            }
            _ if found.iter().any(Result::is_ok) => Condition::holds(ACCEPTED, "its authorities are trusted"),
            _ => Condition::fails(ACCEPTED, "NoValidCACertificate", "requests to its targets get 500"),
        };
        let tls = (accepted.is_true && fault.is_none()).then(|| {
            let all = (!found.is_empty())
                .then(|| Pem::new(&found.iter().flatten().map(|pem| &*pem.text).collect::<String>()));
            self.authorities.extend(all.clone().map(|pem| (pem.file, pem.text)));
            let names = wanted.subject_alt_names.iter().map(|name| match &name.uri {
                Some(uri) => AltName::Uri(uri.clone()),
                None => AltName::Hostname(name.hostname.clone().unwrap_or_default()),
            });
            Arc::new(Tls {
                server_name: wanted.hostname.clone(),
                authority: all.map(|pem| pem.file),
                alt_names: names.collect(),
                ..Tls::default()
            })
        });
        let resolved = fault.unwrap_or(Condition::holds(RESOLVED_REFS, "its authorities were found"));
        Met { generation: meta.generation, tls, accepted, resolved, displaced: None }
    }

    fn authority(&self, policy: &Key, reference: &Reference) -> Result<Pem, Condition> {
        let key = Key { namespace: policy.namespace.clone(), name: reference.name.clone() };
        let source = match (reference.group.as_deref().unwrap_or_default(), reference.kind.as_deref()) {
            ("", Some("ConfigMap")) => Source::ConfigMap(key),
            ("", Some("Secret")) => Source::Secret(key),
            _ => {
                let message = format!(
                    "an authority comes from a ConfigMap or a Secret, and not from a {}",
                    reference.kind_name()
                );
                return Err(Condition::fails(RESOLVED_REFS, "InvalidKind", message));
            }
        };
        let pem = self.inputs.file(source, "ca.crt").and_then(|file| Pem::certificates_in(file.as_bytes()));
        pem.filter(|pem| !tls::authorities(&pem.text).is_empty()).ok_or_else(|| {
            let message = format!(
                "expected PEM certificates, at most 256 KiB, under key ca.crt of {} {}",
                reference.kind_name(),
                reference.name
            );
            Condition::fails(RESOLVED_REFS, "InvalidCACertificateRef", message)
        })
    }
}
