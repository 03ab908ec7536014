//! Where an Ingress's backend leads, and how it is spoken to.

use std::{collections::BTreeMap, sync::Arc};

use super::inputs::Inputs;
use crate::{
    controller::{Pem, service_port},
    ingress::{
        annotations::{Options, Protocol},
        warning::Warning,
    },
    resource::ServiceTarget,
    sidecar::Port,
    table::{AltName, Certificate, Destination, Tls},
    tls,
};

/// Without `heeds_port`, it is plain HTTP.
pub fn resolve(
    inputs: &Inputs,
    options: &Options,
    heeds_port: bool,
    target: &ServiceTarget,
    authorities: &mut BTreeMap<String, Arc<str>>,
) -> Result<Destination, Warning> {
    let service = inputs.services.get(target.name.as_str());
    let dialled = service_port(&inputs.config.settings, target, service.map(|it| &it.facts))?;
    let (is_tls, is_http2) = match options.protocol {
        Some(Protocol::Http { is_tls, is_http2 }) => (is_tls, is_http2),
        _ if heeds_port => (speaks_tls(inputs, target), port(inputs, target).is_some_and(Port::says_http2)),
        _ => (false, false),
    };
    let host = format!("{}.{}.svc", target.name, inputs.namespace);
    Ok(Destination {
        tls: is_tls.then(|| secure(inputs, options, &host, authorities)).transpose()?.map(Arc::new),
        host: host.into(),
        port: dialled.try_into().unwrap_or_default(),
        is_http2,
        connect_timeout_ms: options.connect_timeout_ms,
    })
}

/// By the port's `appProtocol`, or else its name, or else its number.
pub fn speaks_tls(inputs: &Inputs, target: &ServiceTarget) -> bool {
    port(inputs, target).is_some_and(|port| {
        let is_named = |word: &str| port.name.as_ref().is_some_and(|name| name.split('-').any(|it| it == word));
        match port.app_protocol {
            Some(_) => port.says_tls(),
            None => is_named("https") || (port.number == 443 && !is_named("http")),
        }
    })
}

fn port<'a>(inputs: &Inputs<'a>, target: &ServiceTarget) -> Option<&'a Port> {
    inputs.services.get(target.name.as_str())?.port(target.port.as_ref())
}

fn secure(
    inputs: &Inputs,
    options: &Options,
    host: &str,
    authorities: &mut BTreeMap<String, Arc<str>>,
) -> Result<Tls, Warning> {
    let own_names = [host.into(), format!("{host}.cluster.local")].map(AltName::Hostname);
    let mut wanted = Tls {
        server_name: options.server_name.clone().unwrap_or_else(|| host.into()),
        alt_names: own_names.into_iter().filter(|_| options.verifies && options.server_name.is_none()).collect(),
        trusts_anyone: !options.verifies,
        ..Tls::default()
    };
    let Some(name) = &options.tls_secret else { return Ok(wanted) };
    let file = |key: &str| inputs.secrets.get(name)?.get(key).cloned();
    let lacks = |what: &str| Warning::new("SecretNotFound", format!("not served until Secret {name} has {what}"));
    wanted.identity = file("tls.crt").zip(file("tls.key")).map(|(chain, key)| Certificate { chain, key });
    if wanted.identity.as_ref().is_some_and(|it| !tls::is_usable(it)) {
        return Err(lacks("a certificate and its key under tls.crt and tls.key, in at most 32 KiB of PEM"));
    }
    if options.verifies || wanted.identity.is_none() {
        let pem = file("ca.crt").and_then(|file| Pem::certificates_in(file.as_bytes()));
        let pem = pem.filter(|pem| !tls::authorities(&pem.text).is_empty());
        let Pem { file, text } = pem.ok_or_else(|| lacks("PEM certificates under ca.crt, at most 256 KiB"))?;
        wanted.authority = Some(file.clone());
        authorities.insert(file, text);
    }
    Ok(wanted)
}
