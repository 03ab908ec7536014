//! Access applications that are someone else's, and cover a Tunnel's hostname without standing at it.
//!
//! The most specific application wins, so one of ours at that hostname would replace their login.

use super::view::View;
use crate::resource::{Hostname, Problem, Reason};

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
