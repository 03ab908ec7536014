//! Builds the part of the status that describes the Access applications, or *logins*.
//!
//! The next leader trusts an audience if the status has the hash of all policies, or of that hostname's login.
//! Without a hash the audience is still kept, because it alone identifies an application that someone has renamed.

use std::collections::BTreeMap;

use crate::{
    controller::{
        observed::Known,
        plan::{
            exposure::{self, Exposure},
            foreign_apps,
            hostname::{Host, State},
            login::{self, Login},
            view::View,
        },
    },
    resource::{AccessStatus, Hostname, digest},
};

pub fn access(
    view: &View,
    logins: &BTreeMap<&Hostname, Login>,
    leaving: &[Host],
    exposure: Exposure,
) -> Option<AccessStatus> {
    let mut audiences = audiences_in_use(view, logins, leaving);

    // A sound audience belongs to a login that admits no one whom it should not.
    let is_sound = |name: &Hostname, audience: &str| match logins.get(name) {
        Some(Login::InPlace(_)) => true,
        Some(Login::NotNeeded | Login::Conflict { .. }) => false,
        Some(Login::Pending(_)) | None => !exposure::admits_too_many(view, name, audience),
    };
    let is_needed = |name: &Hostname| match logins.get(name) {
        Some(login) => matches!(login, Login::Pending(_)) && view.apps().get(name) != Known::Absent,
        None => view.apps().last(name).is_none_or(|app| !view.has_own_mark(app)),
    };
    let would_be_lost = |(name, audience): (&Hostname, &String)| !is_sound(name, audience) && is_needed(name);
    let may_store_hash = exposure == Exposure::None && !audiences.iter().any(would_be_lost);
    let policy_hash = view.policy_hash.clone().filter(|_| may_store_hash).unwrap_or_default();
    audiences.retain(|name, audience| !audience.is_empty() && (policy_hash.is_empty() || is_sound(name, audience)));
    let sound = audiences.iter().filter(|(name, audience)| logins.contains_key(name) && is_sound(name, audience));
    let login_hashes = sound.filter_map(|(name, _)| Some((name.clone(), view.login_hash(name)?))).collect();
    let path_logins = audiences.keys().map(|name| (name.clone(), foreign_apps::path_logins(view, name)));
    let path_logins = path_logins.filter(|(_, paths)| !paths.is_empty()).collect();
    Some(AccessStatus { policy_hash, team: login::team(view)?.into(), audiences, logins: login_hashes, path_logins })
}

/// The audiences of hostnames that are held or not yet released, and any that the rules may still check.
fn audiences_in_use(view: &View, logins: &BTreeMap<&Hostname, Login>, leaving: &[Host]) -> BTreeMap<Hostname, String> {
    let is_unreleased =
        |name: &Hostname| leaving.iter().any(|host| host.name == *name && host.state != State::Released);
    let is_checked = |audience: &String| {
        let rules = view.facts.possible_rules().flat_map(|rules| &rules.ingress);
        rules.flat_map(|rule| &rule.origin_request.access).any(|check| check.aud_tag.contains(audience))
    };
    let mut audiences = view.facts.audiences.clone();
    audiences.retain(|name, audience| logins.contains_key(name) || is_unreleased(name) || is_checked(audience));
    for (&name, login) in logins {
        if let Login::InPlace(audience) = login {
            audiences.insert(name.clone(), audience.clone());
        }
    }
    audiences
}

/// A hash of the login that was last in force at a hostname.
/// None for a Gateway, whose routing table keeps those hashes.
pub fn last_in_force(view: &View, access: Option<&AccessStatus>, host: &Host) -> Option<String> {
    let (name, tunnel) = (&host.name, view.tunnel());
    let recorded = || view.status().hostname(name)?.login.clone();
    match view.config.access_at(tunnel, name) {
        _ if view.belongs_to_gateway() => None,
        _ if host.is_leaving() => recorded(),
        Some(login) if access.is_some_and(|access| access.is_in_force(name)) => {
            Some(digest(&[&login.normalized().hash(), &view.config.exempt_paths(tunnel, name).join(" ")]))
        }
        Some(_) => recorded(),
        None => recorded().filter(|_| view.apps().last(name).is_some_and(|app| !app.policies.is_bypass())),
    }
}
