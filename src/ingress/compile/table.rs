//! The table of the namespace's own router, and the login of each of its hostnames.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::{inputs::Inputs, rules::Builder, shares::Shares};
use crate::{
    ingress::warning::Warning,
    resource::{Hostname, Reason, RouterHostname},
    sidecar::{Login, Sites},
    table::{Host, Listener, Match, Route, Table},
};

pub type Logins<'a> = BTreeMap<&'a Hostname, &'a Login>;

/// The oldest that can be read has a hostname whole. If none can, that is closed.
pub fn logins<'a>(inputs: &Inputs, sites: &'a Sites, own: &BTreeSet<&Hostname>, shares: &mut Shares) -> Logins<'a> {
    let outer = inputs.tunnel.and_then(|tunnel| tunnel.spec.access.as_ref()).map(Login::of);
    let is_wider =
        |login: &Login| login.access().is_some() && outer.as_ref().is_some_and(|outer| !login.is_within(outer));
    let asked = sites.all.iter().filter_map(|site| Some((site, site.login.as_ref()?)));
    let mut logins = Logins::new();
    for (name, login) in asked.clone().filter_map(|(site, login)| Some((site.hostname.as_ref()?, login))) {
        if !is_wider(login) && logins.get(name).is_none_or(|first| first.access().is_none()) {
            logins.insert(name, login);
        }
    }
    for (site, login) in asked.filter(|(site, _)| !site.is_withheld) {
        let mut names = own.iter().filter(|&&name| site.hostname.as_ref().is_none_or(|it| it == name));
        let warning = match (login, names.find(|&name| logins.get(name) != Some(&login))) {
            (Login::Unreadable(why), _) => {
                Warning::new("InvalidAnnotation", format!("not served until this is mended: {why}"))
            }
            (_, Some(name)) => {
                let why = match &site.hostname {
                    None => "a login belongs to a hostname, and this rule names none",
                    _ if is_wider(login) => "its login would let in people whom the Tunnel's spec.access keeps out",
                    _ => "an older Ingress gives that hostname another login",
                };
                Warning::new(Reason::AccessConflict.as_str(), format!("it is closed at {name}, since {why}"))
            }
            (_, None) => continue,
        };
        shares.warn_site(site, warning);
    }
    logins
}

/// `entries` are those that the Tunnel is to have.
pub fn compile(inputs: &Inputs, sites: &Sites, logins: &Logins, entries: &[RouterHostname]) -> Table {
    let (namespace, settings): (Arc<str>, _) = (inputs.namespace.into(), &inputs.config.settings);
    let has_outer_login = inputs.tunnel.map_or(settings.default_access(), |it| settings.access(it)).is_some();
    let host = |name: &Hostname| {
        let (login, last) = (logins.get(name), inputs.table.hosts.get(name));
        let audience = login.and_then(|login| match inputs.tunnel.zip(inputs.entry(name)) {
            // The holder is always this namespace, so a changed login does not close it.
            Some((tunnel, entry)) => login.audience(tunnel, entry, Some(&namespace), last).cloned(),
            // It is being handed to the Gateway.
            None => last.filter(|last| last.login == Some(login.id()))?.audience.clone(),
        });
        let is_public = !settings.require_access || has_outer_login || login.is_some();
        Host { namespaces: vec![namespace.clone()], is_public, login: login.map(|it| it.id()), audience }
    };
    let named: BTreeSet<&Hostname> = sites.all.iter().flat_map(|site| &site.hostname).collect();
    let served: BTreeSet<&Hostname> =
        sites.all.iter().filter(|it| !it.is_withheld).flat_map(|it| &it.hostname).collect();
    let idle: Vec<&Hostname> = entries.iter().map(|entry| &entry.name).filter(|name| !served.contains(name)).collect();
    let closing = (!idle.is_empty()).then(|| Route {
        namespace: namespace.clone(),
        attachments: idle.iter().map(|&name| (0, Some(name.clone()))).collect(),
        rules: [Builder::withholding(vec![Match { is_restricted: true, ..Match::default() }])].into(),
        ..Route::default()
    });
    let routes =
        sites.all.iter().map(|site| Route { attachments: vec![(0, site.hostname.clone())], ..site.route.clone() });
    Table {
        listeners: vec![Listener { port: Listener::ANY_PORT, ..Listener::default() }],
        hosts: named.into_iter().chain(idle).map(|name| (name.clone(), host(name))).collect(),
        routes: routes.chain(closing).map(Into::into).collect(),
        authorities: sites.authorities.clone(),
        ..Table::default()
    }
}
