//! Access applications that are someone else's, and cover a Tunnel's hostname without standing at it.
//!
//! The most specific application wins, so one of ours at that hostname would replace their login. One of theirs for a
//! path of our hostname decides on that path.

use std::collections::BTreeSet;

use super::view::View;
use crate::{
    controller::observed::ZoneLookup,
    resource::{Exemption, Hostname, PathLogin, Problem, Reason},
};

/// Why a Tunnel may not have an application of its own at a hostname.
pub fn objection(view: &View, name: &Hostname) -> Option<Problem> {
    let address = covering(view, name).filter(|_| !view.config.settings.allow_login_override)?;
    let message = format!(
        "a login at {name} overrides the Access application for {address}, which is not this install's: \
         remove spec.access to use that one, choose another name, or ask the admin to set allowLoginOverride"
    );
    Some(Problem::new(Reason::AccessConflict, message))
}

/// One for a path of this very hostname does not count: it is the more specific, and stays in force.
pub fn covering<'a>(view: &View<'a>, name: &Hostname) -> Option<&'a Hostname> {
    view.world.account.foreign_logins.iter().find(|address| {
        let (host, path) = address.split_path();
        *address != name && hosts_meet(&host, name) && (host != *name || matches!(path, "/" | "/*"))
    })
}

/// One that an application for a path and all below it could override.
pub fn covering_path<'a>(view: &View<'a>, name: &Hostname, path: &str) -> Option<&'a Hostname> {
    let path = path.to_lowercase();
    view.world.account.foreign_logins.iter().find(|address| {
        let (host, theirs) = address.split_path();
        let literal = theirs.split('*').next().unwrap_or_default().trim_end_matches('/');
        let may_be_less_specific = address.as_str().contains('*');
        hosts_meet(&host, name) && (path.starts_with(literal) || (may_be_less_specific && literal.starts_with(&path)))
    })
}

/// The paths of a hostname on which someone else's application decides. Its visitors come with that application's
/// token, or with none.
pub fn path_logins(view: &View, name: &Hostname) -> Vec<PathLogin> {
    if view.apps().listed_at().is_none() {
        let recorded = view.status().access.as_ref().and_then(|access| access.path_logins.get(name));
        return recorded.cloned().unwrap_or_default();
    }
    let at_name = |(address, audience): (&Hostname, &Option<String>)| {
        let (host, pattern) = address.split_path();
        let segments = pattern.split('/').skip(1).take_while(|segment| Exemption::is_plain_segment(segment));
        let path: String = segments.flat_map(|segment| ["/", segment]).collect();
        // With no token to check, the path must be no wider than their application.
        let is_exact = host == *name
            && !name.is_wildcard()
            && !path.is_empty()
            && matches!(&pattern[path.len()..], "" | "/" | "/*");
        (if audience.is_some() { hosts_meet(&host, name) } else { is_exact })
            .then(|| PathLogin { path, audience: audience.clone() })
    };
    let found: BTreeSet<PathLogin> = view.world.account.foreign_paths.iter().filter_map(at_name).collect();
    found.into_iter().collect()
}

pub fn path_warning(view: &View, name: &Hostname) -> Option<Problem> {
    if !view.protects(name) {
        return None;
    }
    let paths: BTreeSet<String> = path_logins(view, name).iter().map(|it| format!("{name}{}", it.path)).collect();
    (!paths.is_empty()).then(|| {
        let paths = Vec::from_iter(paths).join(", ");
        Problem::new(
            Reason::AdminsApplication,
            format!(
                "an Access application of the admin's decides who reaches {paths}, in place of the hostname's login"
            ),
        )
    })
}

/// Set if the account blocks every hostname that has no application, and this one has none.
pub fn blockade(view: &View, name: &Hostname) -> Option<Problem> {
    let ZoneLookup::Found(zone, _) = view.locate(name) else { return None };
    let organization = view.world.account.organization.last()?;
    let has_app = || {
        [Some(name.clone()), name.wildcard()].iter().flatten().any(|it| view.apps().last(it).is_some())
            || covering(view, name).is_some()
    };
    (organization.denies_unmatched_in(&zone.name) && !view.protects(name) && !has_app()).then(|| {
        let message = format!(
            "Cloudflare blocks {name}, since the account requires an Access application for every hostname: \
 give it a login, or ask the admin to exempt {} from that setting",
            zone.name
        );
        Problem::new(Reason::BlockedByAccess, message)
    })
}

/// Whether some hostname fits both. Access's wildcard stands for one label, or for a part of one.
fn hosts_meet(pattern: &Hostname, name: &Hostname) -> bool {
    let (patterns, labels) = (pattern.as_str().split('.'), name.as_str().split('.'));
    let fits = |(pattern, label): (&str, &str)| match (pattern.split_once('*'), pattern.rsplit_once('*')) {
        (Some((start, _)), Some((_, end))) => label == "*" || (label.starts_with(start) && label.ends_with(end)),
        _ => pattern == label,
    };
    patterns.clone().count() == labels.clone().count() && patterns.zip(labels).all(fits)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_stays_within_its_label() {
        let meet = |pattern, name| hosts_meet(&Hostname::verbatim(pattern), &Hostname::verbatim(name));
        for pattern in ["*.example.com", "hr-*.example.com", "*-eu.example.com", "*.*.com"] {
            assert!(meet(pattern, "hr-eu.example.com") && meet(pattern, "*.example.com"), "{pattern}");
            assert!(!meet(pattern, "a.hr-eu.example.com") && !meet(pattern, "example.com"), "{pattern}");
        }
        assert!(!meet("hr-*.example.com", "shop.example.com") && !meet("shop.example.com", "*.example.com"));
    }
}
