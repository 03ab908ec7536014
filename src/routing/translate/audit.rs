//! What a Gateway's new table changes for its hostnames, for the audit trail.

use std::collections::BTreeMap;

use super::Translation;
use crate::{
    resource::{Access, Hostname},
    routing::model::{Login, ObjectId},
    table::{Host, Route, Table},
    wire::{AuditEvent, HostnameChange},
};

impl Translation {
    /// `revision` is that of the translation's own table.
    pub fn audit(&self, last: &Table, revision: u64) -> Vec<(Hostname, AuditEvent)> {
        let tables = [last, &*self.table];
        let changed =
            last.hosts.iter().filter(|(name, host)| self.table.hosts.get(name) != Some(host)).map(|(name, _)| name);
        let added = self.table.hosts.keys().filter(|name| !last.hosts.contains_key(name));
        let mut askers: BTreeMap<&Hostname, [Option<&Route>; 2]> =
            changed.chain(added).map(|name| (name, [None; 2])).collect();
        if askers.is_empty() {
            return Vec::new();
        }
        for (index, table) in tables.into_iter().enumerate() {
            note_askers(table, index, &mut askers);
        }

        let mut events = Vec::new();
        for (name, [old_route, new_route]) in askers {
            let [old, new] = tables.map(|table| table.hosts.get(name).filter(|host| host.is_public));
            let asked_by = |route: Option<&Route>| HostnameChange {
                asked_by: route.map_or_else(|| self.parent.id.clone(), source).to_string(),
                revision: revision.to_string(),
                ..HostnameChange::default()
            };
            let as_it_is = |route: Option<&Route>| {
                let login = self.hostnames.all.get(name).and_then(|assignment| assignment.login.as_ref());
                let allowed = login.and_then(Login::access).into_iter().flat_map(Access::guests).collect();
                HostnameChange { allowed, exempt: new.map(exempt_paths).unwrap_or_default(), ..asked_by(route) }
            };
            let mut note = |event: AuditEvent| events.push((name.clone(), event));
            match old.zip(new).filter(|(old, new)| old.namespaces.first() == new.namespaces.first()) {
                None => {
                    if old.is_some() {
                        note(AuditEvent::HostnameWithdrawn(asked_by(old_route)));
                    }
                    if new.is_some() {
                        note(AuditEvent::HostnamePublished(as_it_is(new_route)));
                    }
                }
                Some((old, new)) if old.login != new.login => {
                    let change =
                        as_it_is([new_route, old_route].into_iter().flatten().find(|route| route.login.is_some()));
                    note(if new.login.is_some() {
                        AuditEvent::LoginChanged(change)
                    } else {
                        AuditEvent::LoginRemoved(change)
                    });
                }
                Some((old, new)) if exempt_paths(old) != exempt_paths(new) => {
                    note(AuditEvent::LoginChanged(as_it_is(new_route)))
                }
                Some(_) => {}
            }
        }
        events
    }
}

/// For each of these hostnames: the route that gives it its login in that table, or else its oldest route.
fn note_askers<'a>(table: &'a Table, index: usize, askers: &mut BTreeMap<&Hostname, [Option<&'a Route>; 2]>) {
    for route in table.routes.iter().filter(|route| !route.name.is_empty()) {
        for name in route.attachments.iter().filter_map(|(_, name)| name.as_ref()) {
            let Some((found, host)) =
                askers.get_mut(name).and_then(|found| Some((&mut found[index], table.hosts.get(name)?)))
            else {
                continue;
            };
            let gives_login = |route: &Route| route.login.is_some() && route.login == host.login;
            if host.namespaces.contains(&route.namespace)
                && found.is_none_or(|older| !gives_login(older) && gives_login(route))
            {
                *found = Some(route);
            }
        }
    }
}

fn source(route: &Route) -> ObjectId {
    ObjectId::of_route(&route.namespace, &route.name)
}

fn exempt_paths(host: &Host) -> Vec<String> {
    host.path_logins.iter().filter(|it| it.audience.is_none()).map(|it| it.path.clone()).collect()
}
